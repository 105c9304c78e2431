"""Any hIPPYlib prior, applied to rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np

from ...common import Array, InputError, random_stream
from ...parallel import Comm
from ...targets.protocol import IMPROPER, Prior, Stretch
from .accelerated.prior import TunedPrior
from .factors import petsc_matrix
from .lengths import length_family
from .space import DolfinSpace
from .vectors import fill, multiply_rows, sorted_positions

AGREEMENT = 1e-8
"""Accelerated code is used only if it gives the stock results to this relative error."""
_PRIOR_METHODS = ("sample", "init_vector")
_LARGEST_3D_FACTOR = 150_000
"""Beyond this many parameters a 3-D factor takes gigabytes, so the prior keeps its multigrid."""


def overrides(instance: Any, stock: type, methods: Sequence[str]) -> bool:
    """Say whether any of the methods is not `stock`'s own, be it replaced on a class or object."""
    return not isinstance(instance, stock) or any(
        getattr(getattr(instance, name), "__func__", None) is not getattr(stock, name)
        for name in methods
    )


def agree(comm: Comm, found: Array, expected: Array) -> bool:
    difference = dl.MPI.sum(comm, float(np.sum((found - expected) ** 2)))
    return bool(difference <= AGREEMENT**2 * dl.MPI.sum(comm, float(np.sum(expected**2))))


class HippylibPrior(Prior):
    def __init__(self, prior: Any, space: DolfinSpace, accelerate: bool) -> None:
        self._stated, self._space = prior, space
        self._rows = _PriorRows(prior, space.template, space.canonical, accelerate)
        self.mean, self.description = space.unwrap(prior.mean), self._rows.description

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return self._space.from_dolfin(self._rows.draw(streams))

    def covariance(self, rows: Array) -> Array:
        return self._space.from_dolfin(self._rows.covariance(self._space.to_dolfin(rows)))

    def precision(self, rows: Array) -> Array:
        return self._space.from_dolfin(self._rows.precision(self._space.to_dolfin(rows)))

    def exact_variance(self) -> Array | None:
        variance = self._rows.exact_variance()
        return None if variance is None else self._space.from_dolfin(variance)

    def stretch(self) -> Stretch | None:
        has_elements = hasattr(self._stated, "Vh")
        return _EllipticStretch(self._stated, self._space) if has_elements else None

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


class _EllipticStretch(Stretch):
    """For a Laplacian or bi-Laplacian prior."""

    def __init__(self, prior: Any, space: DolfinSpace) -> None:
        self._family, self._space = length_family(prior), space

    def apply(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.apply, log_length, rows)

    def transposed(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.transposed, log_length, rows)

    def inverse_transposed(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.inverse_transposed, log_length, rows)

    def derivative(self, log_length: float, rows: Array) -> Array:
        return self._reordered(self._family.derivative, log_length, rows)

    def _reordered(self, apply: Callable[..., Array], log_length: float, rows: Array) -> Array:
        if len(rows) == 0:
            return rows
        return self._space.from_dolfin(apply(log_length, self._space.to_dolfin(rows)))


class _PriorRows:
    """The prior's operators, on rows in dolfin's local order."""

    def __init__(self, prior: Any, template: Any, canonical: Array, accelerate: bool) -> None:
        needed = ("R", "Rsolver", "mean", "sample", "init_vector")
        missing = [name for name in needed if getattr(prior, name, None) is None]
        if missing:
            raise InputError(
                f"the model's prior has no {', '.join(missing)}. A penalty is not enough: sampling "
                "needs a Gaussian that can be drawn from, such as hippylib.BiLaplacianPrior."
            )
        self._prior, self._comm = prior, template.mpi_comm()
        self._in, self._out, self._noise = template.copy(), template.copy(), dl.Vector(self._comm)
        prior.init_vector(self._noise, "noise")
        self._noise_order = self._number_noise(canonical, template.size())
        self._accelerated = None if overrides(prior, TunedPrior, _PRIOR_METHODS) else prior
        if accelerate and _is_stock(prior):
            self._try_accelerating(template.size(), canonical)
        self.description = "the model's own prior" if self._accelerated is None else "tuned prior"

    def _try_accelerating(self, dimension: int, canonical: Array) -> None:
        probe = random_stream(0, "tuned prior").standard_normal(dimension)[canonical][None]

        def answers() -> list[Array]:
            draw = self.draw([random_stream(0, "tuned prior")])
            return [draw, self.covariance(probe), self.precision(probe)]

        expected = answers()
        self._accelerated = TunedPrior(self._prior)
        if not all(agree(self._comm, *pair) for pair in zip(answers(), expected, strict=True)):
            self._accelerated = None

    def _number_noise(self, canonical: Array, dimension: int) -> Array:
        """Number the noise so that one seed gives one draw, however the mesh is partitioned."""
        names = ("noise_matrix", "sqrtM", "sqrtR")
        matrix = next((getattr(self._prior, n) for n in names if hasattr(self._prior, n)), None)
        shape = (dimension, self._noise.size())
        if (
            not isinstance(matrix, (dl.Matrix, dl.PETScMatrix))
            or (matrix.size(0), matrix.size(1)) != shape
        ):
            return np.arange(*self._noise.local_range())
        # A column's product with a fixed random field tells it from every other column.
        field = random_stream(0, "noise order").standard_normal(dimension)[canonical]
        keys = multiply_rows(petsc_matrix(matrix), field[None], transpose=True)
        return sorted_positions(self._comm, keys.T)

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        noise = np.empty((len(streams), len(self._noise_order)))
        for row, stream in zip(noise, streams, strict=True):
            stream.standard_normal(self._noise.size()).take(self._noise_order, out=row, mode="clip")
        if self._accelerated is not None:
            return self._accelerated.draw_rows(noise)
        return self._each(noise, self._noise, self._prior.sample) - self._prior.mean.get_local()

    def covariance(self, rows: Array) -> Array:
        if self._accelerated is not None:
            return self._accelerated.covariance_rows(rows)
        return self._each(rows, self._in, lambda b, x: self._prior.Rsolver.solve(x, b))

    def precision(self, rows: Array) -> Array:
        if self._accelerated is not None:
            return self._accelerated.precision_rows(rows)
        return self._each(rows, self._in, self._prior.R.mult)

    def exact_variance(self) -> Array | None:
        return None if self._accelerated is None else self._accelerated.exact_variance()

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
    return bool(prior.Vh.mesh().topology().dim() < 3 or prior.Vh.dim() <= _LARGEST_3D_FACTOR)
