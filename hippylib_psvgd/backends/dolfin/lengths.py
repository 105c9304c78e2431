"""hIPPYlib's elliptic priors at other correlation lengths."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp

from ...common import InputError
from ..pde.lengths import EllipticOperator, EllipticStretch
from ..pde.space import MeshSpace
from .accelerated.prior import TunedPrior
from .factors import petsc_matrix


def length_stretch(prior: Any, space: MeshSpace) -> EllipticStretch:
    if isinstance(prior, TunedPrior):
        stated, squared = prior.A, prior._squared
    elif type(prior) in (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior):
        squared = type(prior) is hp.SqrtPrecisionPDE_Prior
        stated = prior.A if squared else prior.R
    else:
        raise InputError(
            "an unknown correlation length needs a LaplacianPrior or a BiLaplacianPrior, not a "
            f"{type(prior).__name__}."
        )
    boundary = dl.assemble(dl.inner(dl.TrialFunction(prior.Vh), dl.TestFunction(prior.Vh)) * dl.ds)
    matrices = map(petsc_matrix, (stated, prior.M, boundary))
    operator = EllipticOperator(prior.Vh.mesh().topology().dim(), *matrices)
    return EllipticStretch(space, operator, squared)
