"""The few hundred linear functionals of the parameter through which a stand-in sees it.

They are the coarse field's values, and what else the correction reads. Under the prior they are
jointly Gaussian, so chains can run on them alone. The rest of a field keeps its conditional prior,
and is drawn only where a field is needed.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ...common import Array, Columns, random_stream
from ...model.protocol import Prior
from ...model.space import ArraySpace, Space
from ...model.surrogate import Correction, StandIn
from ...parallel.world import rank_of
from ..posterior import CoarsePosterior, Posterior
from ..state import Outcome
from ..subspace.approximation import Approximation
from ..subspace.informed import Subspace

_MOST_FUNCTIONALS = 2000
"""Each takes two fine vectors, and their prior is a dense matrix."""
_UNSEEN = 1e-4
"""A prior deviation that changes the residuals by less than this is left out."""
_INDEPENDENT = 1e-11
"""A variance below this share of the largest has too few digits."""
_SMALL = 1e-3
"""The scale of the further functionals, so that the coarse field alone counts in the errors."""


class FullSpace:
    """The chains move in the model's own space. Every method is collective."""

    def __init__(self, stand_in: Posterior, correction: Correction) -> None:
        self.posterior = self.stand_in = stand_in
        self.correction = correction

    def project(self, points: Columns) -> Columns:
        return points

    def lift(self, points: Columns) -> Columns:
        """Return the mean of the fields that have these functionals."""
        return points

    def fields(self, points: Columns, *purpose: str | int) -> Columns:
        """Return a draw of the field at each point."""
        return points

    def finer(self, stand_in: Posterior) -> Posterior:
        """Return another level's posterior in this space."""
        return stand_in

    def subspace(self, subspace: Subspace) -> Subspace:
        return subspace

    def approximation(self, approximation: Approximation) -> Approximation:
        return replace(approximation, subspace=self.subspace(approximation.subspace))


class Reduction(FullSpace):
    """The chains move in the values of a stand-in's functionals."""

    def __init__(
        self, fine: Posterior, stand_in: Posterior, correction: Correction, of_field: Functionals
    ) -> None:
        super().__init__(stand_in, correction)
        target, self._fine, self._grid = stand_in.target, fine, fine.grid
        assert isinstance(target, StandIn)
        self.lifted: tuple[object, Outcome] | None = None
        """The last state whose outcome was carried to the model's space, and that outcome."""
        found = of_field.with_more(stand_in, np.vstack([correction.slopes, correction.tilt]))
        self._basis, self._dual, self._root = found.basis, found.dual, found.root
        self.of_field = found.first(len(of_field.root))
        self._inverse = np.linalg.inv(self._root)
        coarse, size = target.coarse, len(self._root)
        space = _Entries(coarse.space, size)
        restrict = _Leading(len(coarse.space.indices), len(space.indices))
        mean = restrict.transposed(target.restrict(target.prior.mean[None]))[0]
        reduced = target.on(_DensePrior(mean, self._root, self._inverse, space), space, restrict)
        if (to_user := coarse.to_user) is not None:
            last = coarse.space.dimension - 1
            reduced.to_user = lambda values, indices: np.where(
                indices > last, values, to_user(values, np.minimum(indices, last))
            )
        self.posterior = chains = CoarsePosterior(fine, reduced, stand_in.budget)
        chains.keep_chains_at_home()
        reduced.use(self._corrected(correction), self.posterior.grid)

    def finer(self, stand_in: Posterior) -> Posterior:
        """It sees the mean of the fields that have these functionals."""
        target, own, grid = stand_in.target, self.posterior.target, self._grid
        assert isinstance(target, StandIn)
        assert target.correction is not None
        owners = np.arange(len(self._basis)) % grid.n_groups
        values = grid.in_order(target.restrict(grid.to_rows(self._basis, owners)), owners)
        origin = target.restrict(target.prior.mean[None])[0]
        restrict = _Affine(own.prior.mean, self._inverse @ np.array(values), origin)
        posterior = CoarsePosterior(
            self._fine, target.on(own.prior, own.space, restrict), stand_in.budget
        )
        assert isinstance(posterior.target, StandIn)
        posterior.target.use(self._corrected(target.correction), posterior.grid)
        return posterior

    def _corrected(self, correction: Correction) -> Correction:
        slopes, (tilt,) = map(self._project_duals, (correction.slopes, correction.tilt[None]))
        anchor = self.project(correction.anchor[None])[0]
        return replace(correction, anchor=anchor, slopes=slopes, tilt=tilt)

    def project(self, points: Columns) -> Columns:
        return self._grid.inner(points, self._dual) @ self._root[:, self.posterior.grid.columns]

    def lift(self, points: Columns) -> Columns:
        return self._white(points) @ self._basis

    def fields(self, points: Columns, *purpose: str | int) -> Columns:
        return self.lift(points) + self.unseen(len(points), *purpose)

    def unseen(self, n: int, *purpose: str | int) -> Columns:
        """Return prior draws of the part of a field that the functionals do not see."""
        draws = self.stand_in.draw(n, *purpose)  # type: ignore[arg-type]
        return draws - self._grid.inner(draws, self._dual) @ self._basis

    def subspace(self, subspace: Subspace) -> Subspace:
        grid = self.posterior.grid
        dual = grid.inner(subspace.dual, self._root[:, grid.columns]) @ self._dual
        return replace(subspace, basis=self.lift(subspace.basis), dual=dual)

    def _white(self, points: Columns) -> Array:
        grid = self.posterior.grid
        return grid.sum(points @ self._inverse[grid.columns])

    def _project_duals(self, duals: Columns) -> Columns:
        return self._grid.inner(duals, self._basis) @ self._inverse[self.posterior.grid.columns].T


@dataclass(frozen=True)
class Functionals:
    """Their values are z `root` at the field z `basis`, where z has a standard normal prior."""

    basis: Columns
    dual: Columns
    root: Array

    @classmethod
    def of_coarse_field(cls, stand_in: Posterior) -> Functionals | None:
        """Return None if they are too many to pay, or not independent."""
        target, grid = stand_in.target, stand_in.grid
        assert isinstance(target, StandIn)
        coarse = target.coarse.space
        if coarse.dimension > min(_MOST_FUNCTIONALS, grid.dimension / 3):
            return None
        owners = np.arange(coarse.dimension) % grid.n_groups
        units = np.eye(coarse.dimension)[owners == grid.group][:, coarse.indices]
        duals = grid.to_columns(np.ascontiguousarray(target.restrict.transposed(units)), owners)
        vectors = stand_in.covariance(duals)
        squares, axes = grid.from_first(np.linalg.eigh(grid.inner(vectors, duals)))
        if squares[0] < _INDEPENDENT * squares[-1]:
            return None
        root, inverse = (axes * squares**power @ axes.T for power in (0.5, -0.5))
        return cls(inverse @ vectors, inverse @ duals, root)

    def with_more(self, stand_in: Posterior, read: Columns) -> Functionals:
        """Add what the functionals `read` see beyond these."""
        grid = stand_in.grid
        read = read - grid.inner(read, self.basis) @ self.dual
        vectors = stand_in.covariance(read)
        squares, axes = grid.from_first(np.linalg.eigh(grid.inner(vectors, read)))
        kept = squares > max(_UNSEEN**2, _INDEPENDENT * squares[-1])
        # Those axes can be rounding's choice, and a seed must give one result on any processes.
        mixtures = random_stream(0, "functionals").standard_normal((len(read), kept.sum()))
        left, _, right = grid.from_first(np.linalg.svd(axes[:, kept].T @ mixtures))
        weights = (axes[:, kept] / np.sqrt(squares[kept]) @ left @ right).T
        scale = _SMALL * np.linalg.norm(self.root) / len(self.root) ** 0.5
        root = scipy.linalg.block_diag(self.root, scale * np.eye(len(weights)))
        basis, dual = np.empty((2, len(root), grid.width))
        for stack, first, more in ((basis, self.basis, vectors), (dual, self.dual, read)):
            stack[: len(first)] = first
            np.matmul(weights, more, out=stack[len(first) :])
        return Functionals(basis, dual, root)

    def first(self, count: int) -> Functionals:
        return Functionals(self.basis[:count], self.dual[:count], self.root[:count, :count])


class _Entries(ArraySpace):
    """The coarse space's entries, and further ones, which the mesh's first process holds."""

    def __init__(self, coarse: Space, dimension: int) -> None:
        super().__init__(np.arange(dimension))
        further = np.arange(coarse.dimension, dimension)[
            : None if rank_of(coarse.mesh_comm) == 0 else 0
        ]
        self.mesh_comm, self.indices = coarse.mesh_comm, np.append(coarse.indices, further)


class _Leading:
    def __init__(self, count: int, width: int) -> None:
        self._count, self._width = count, width

    def __call__(self, rows: Array) -> Array:
        return rows[:, : self._count]

    def transposed(self, rows: Array) -> Array:
        return np.hstack([rows, np.zeros((len(rows), self._width - self._count))])


@dataclass(frozen=True)
class _Affine:
    centre: Array
    matrix: Array
    image: Array

    def __call__(self, rows: Array) -> Array:
        return self.image + (rows - self.centre) @ self.matrix

    def transposed(self, rows: Array) -> Array:
        return rows @ self.matrix.T


class _DensePrior(Prior):
    def __init__(self, mean: Array, root: Array, inverse: Array, space: Space) -> None:
        self.mean, self._root, self._space = mean, root[:, space.indices], space
        self._covariance, self._precision = (
            each[space.indices] for each in (root.T @ root, inverse @ inverse.T)
        )

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return np.array([each.standard_normal(len(self._root)) for each in streams]) @ self._root

    def covariance(self, rows: Array) -> Array:
        return self._space.sum(rows @ self._covariance)[:, self._space.indices]

    def precision(self, rows: Array) -> Array:
        return self._space.sum(rows @ self._precision)[:, self._space.indices]

    def exact_variance(self) -> Array:
        return np.sum(self._root**2, axis=0)
