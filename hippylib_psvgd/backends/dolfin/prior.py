"""Any hIPPYlib prior, applied to rows."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np

from ...common import Array, InputError
from ...model.prior import IMPROPER, Stretch
from ..pde.overrides import overrides
from ..pde.prior import MeshPrior, check_gaussian, factor_fits
from .accelerated.prior import TunedPrior
from .factors import petsc_matrix
from .lengths import length_stretch
from .space import DolfinSpace
from .vectors import fill

_PRIOR_METHODS = ("sample", "init_vector")


class HippylibPrior(MeshPrior):
    _space: DolfinSpace

    def __init__(self, prior: Any, space: DolfinSpace, accelerate: bool) -> None:
        check_gaussian(
            prior, ("R", "Rsolver", "mean", *_PRIOR_METHODS), "hippylib.BiLaplacianPrior"
        )
        self._stated, own = prior, _OwnOperators(prior, space.template)
        names = ("noise_matrix", "sqrtM", "sqrtR")
        root = next((getattr(prior, name) for name in names if hasattr(prior, name)), None)
        super().__init__(
            space,
            space.unwrap(prior.mean),
            own if overrides(prior, TunedPrior, _PRIOR_METHODS) else prior,
            range(*own.noise.local_range()),
            petsc_matrix(root) if isinstance(root, (dl.Matrix, dl.PETScMatrix)) else None,
        )
        if accelerate and _is_stock(prior):
            self._try_accelerating(lambda: TunedPrior(prior))

    def stretch(self) -> Stretch | None:
        return length_stretch(self._stated, self._space) if hasattr(self._stated, "Vh") else None

    def wrap_gaussian(self, mean: Array, curvatures: Array, basis: Array) -> Any:
        if len(basis) == 0:  # A MultiVector cannot be empty.
            curvatures, basis = np.zeros(1), np.zeros((1, len(mean)))
        vectors = hp.MultiVector(self._space.template, len(basis))
        for i, row in enumerate(basis):
            vectors[i].axpy(1.0, self._space.wrap(row))
        gaussian = hp.GaussianLRPosterior(self._stated, curvatures, vectors)
        gaussian.mean = self._space.wrap(mean)  # hIPPYlib 3.2 drops its mean= argument.
        return gaussian

    def unwrap_gaussian(self, gaussian: Any) -> tuple[Array, Array, Array] | None:
        if not all(hasattr(gaussian, name) for name in ("d", "U", "mean")):
            return None
        if gaussian.mean is None:
            raise InputError(
                "the GaussianLRPosterior has no mean: hIPPYlib 3.2 drops its mean= argument, so "
                "set the attribute."
            )
        if gaussian.mean.size() != self._space.dimension:
            raise InputError("the GaussianLRPosterior is on another mesh than the model's.")
        vectors = [gaussian.mean, *(gaussian.U[i] for i in range(len(gaussian.d)))]
        rows = np.array([self._space.unwrap(each) for each in vectors])
        return rows[0], gaussian.d, rows[1:]


class _OwnOperators:
    def __init__(self, prior: Any, template: Any) -> None:
        self._prior, self._in, self._out = prior, template.copy(), template.copy()
        self.noise = dl.Vector(template.mpi_comm())
        prior.init_vector(self.noise, "noise")

    def draw_rows(self, noise: Array) -> Array:
        return self._each(noise, self.noise, self._prior.sample) - self._prior.mean.get_local()

    def covariance_rows(self, rows: Array) -> Array:
        return self._each(rows, self._in, lambda b, x: self._prior.Rsolver.solve(x, b))

    def precision_rows(self, rows: Array) -> Array:
        return self._each(rows, self._in, self._prior.R.mult)

    def _each(self, rows: Array, source: Any, apply: Callable[[Any, Any], Any]) -> Array:
        out = np.empty((len(rows), self._out.local_size()))
        for row, place in zip(rows, out, strict=True):
            self._out.zero()
            try:
                apply(fill(source, row), self._out)
            except RuntimeError as error:
                if "converge" not in str(error):
                    raise
                raise InputError(f"the prior's solver does not converge. {IMPROPER}") from error
            place[:] = self._out.get_local()
        return out


def _is_stock(prior: Any) -> bool:
    if all(
        overrides(prior, stock, _PRIOR_METHODS)
        for stock in (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior)
    ):
        return False
    return factor_fits(prior.Vh.mesh().topology().dim(), prior.Vh.dim())
