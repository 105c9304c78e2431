"""Any hIPPYlib prior, applied to rows."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp

from ...common import Array, InputError
from ...model.prior import Stretch
from ..pde.factors import factor_fits
from ..pde.overrides import overrides
from ..pde.prior import MeshPrior, OwnOperators, check_gaussian
from .accelerated.prior import TunedPrior
from .factors import MATRICES, petsc_matrix
from .space import DolfinSpace
from .vectors import fill

_PRIOR_METHODS = ("sample", "init_vector")
_STOCK = (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior)


class HippylibPrior(MeshPrior):
    def __init__(self, prior: Any, space: DolfinSpace, accelerate: bool) -> None:
        check_gaussian(
            prior, ("R", "Rsolver", "mean", *_PRIOR_METHODS), "hippylib.BiLaplacianPrior"
        )
        prior.init_vector(noise := dl.Vector(space.mesh_comm), "noise")
        names = ("noise_matrix", "sqrtM", "sqrtR")
        root = next((getattr(prior, name) for name in names if hasattr(prior, name)), None)
        root = petsc_matrix(root) if isinstance(root, MATRICES) else None
        is_tuned = not overrides(prior, TunedPrior, _PRIOR_METHODS)
        operators = prior if is_tuned else _OwnOperators(prior, space, noise)
        super().__init__(prior, space, operators, range(*noise.local_range()), root)
        is_stock = not all(overrides(prior, each, _PRIOR_METHODS) for each in _STOCK)
        if (
            accelerate
            and is_stock
            and factor_fits(prior.Vh.mesh().topology().dim(), prior.Vh.dim())
        ):
            self._try_accelerating(lambda: TunedPrior(prior))

    def stretch(self) -> Stretch:
        prior = self._stated
        if not (isinstance(prior, TunedPrior) or type(prior) in _STOCK):
            raise InputError(
                "an unknown correlation length needs a LaplacianPrior or a BiLaplacianPrior, not a "
                f"{type(prior).__name__}."
            )
        squared = getattr(prior, "_squared", type(prior) is hp.SqrtPrecisionPDE_Prior)
        stated, mass = map(petsc_matrix, (prior.A if hasattr(prior, "A") else prior.R, prior.M))
        return self._stretch(prior.Vh.mesh().topology().dim(), stated, mass, squared)

    def _gaussian(self, mean: Any, curvatures: Array, basis: Array) -> Any:
        vectors = hp.MultiVector(mean, len(basis))
        for i, row in enumerate(basis):
            vectors[i].axpy(1.0, fill(mean.copy(), row))
        gaussian = hp.GaussianLRPosterior(self._stated, curvatures, vectors)
        gaussian.mean = mean  # hIPPYlib 3.2 drops its mean= argument.
        return gaussian


class _OwnOperators(OwnOperators):
    def _solve(self, given: Any, out: Any) -> None:
        self._prior.Rsolver.solve(out, given)

    def _multiply(self, given: Any, out: Any) -> None:
        self._prior.R.mult(given, out)
