"""The space that chains on a surrogate move in, and the way to the model's space and back.

In a `Reduction` they move in the surrogate's functionals, and any hyperparameters. The rest of a
field keeps its conditional prior, and is drawn only where a field is needed.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...common import Array, Columns
from ...model.hyperparameters.hierarchy import Hierarchy
from ...model.hyperparameters.unknowns import hierarchy_of
from ...model.problem import Problem
from ...model.surrogate import Coarse, Correction
from ...model.transfer import Restriction
from ...model.transform import Transform
from ...parallel import Grid
from ..ledger import Count
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from ..subspace.informed import Subspace
from .functionals import Functionals
from .memo import Memo
from .short import Affine, DensePrior, Entries, Leading, TabulatedStretch, on_leading_entries


class FullSpace:
    """The chains move in the model's own space. Every method is collective."""

    def __init__(self, surrogate: Posterior, correction: Correction) -> None:
        self.posterior = self.surrogate = surrogate
        self.correction = correction
        self.memos: defaultdict[str, Memo] = defaultdict(Memo)
        """Of the outcomes on this space, by name."""

    def project(self, points: Columns) -> Columns:
        return points

    def lift(self, points: Columns) -> Columns:
        """Return the mean of the fields that have these functionals."""
        return points

    def fields(self, points: Columns, *purpose: str | int) -> Columns:
        """Return a draw of the field at each point."""
        return points

    def finer(self, surrogate: Posterior, coarse: Coarse, correction: Correction) -> Posterior:
        """Return another level's posterior in this space."""
        return surrogate

    def subspace(self, subspace: Subspace) -> Subspace:
        return subspace

    def approximation(self, approximation: Approximation) -> Approximation:
        return replace(approximation, subspace=self.subspace(approximation.subspace))


class Reduction(FullSpace):
    """`field` is the model's posterior without entries for hyperparameters.

    The `functionals` are those of the level `base`. A finer level that samples sees the mean of the
    fields that have them.
    """

    def __init__(
        self,
        surrogate: Posterior,
        field: Posterior,
        base: Coarse,
        coarse: Coarse,
        correction: Correction,
        functionals: Functionals,
    ) -> None:
        super().__init__(_Lifted(self, surrogate), correction)
        self._grid, self._field, self.functionals = surrogate.grid, field, functionals
        self.coarse_space, self._base, self._coarse = base.problem.space, base, coarse
        self._basis, self._root = functionals.basis, functionals.root
        self._inverse = np.linalg.inv(self._root)
        size = len(self._root) - (self._grid.dimension - field.grid.dimension)
        self._space = space = Entries(self.coarse_space, size)
        self._leading = Leading(len(self.coarse_space.indices), len(space.indices))
        self._slopes = (
            functionals.products[: len(correction.slopes)] @ self._inverse[space.indices].T
        )

        mean = self._leading.transposed(base.restrict(field.problem.prior.mean[None]))[0]
        prior = DensePrior(mean, self._root[:size, :size], self._inverse[:size, :size], space)
        bend = base.problem.transform.entrywise
        shown = Transform(bend and on_leading_entries(bend, self.coarse_space.dimension))
        self._short = replace(field.problem, space=space, prior=prior, shown=shown, guess=None)
        hierarchy = hierarchy_of(surrogate.problem)
        self._hierarchy = hierarchy and self._shortened(hierarchy)
        self.posterior = _Short(self, self._problem(coarse, correction))

    def finer(self, surrogate: Posterior, coarse: Coarse, correction: Correction) -> Posterior:
        if coarse is self._coarse:
            return self.posterior
        problem = self._problem(coarse, correction)
        return Posterior(problem, self._grid.comm, surrogate, surrogate.count)

    def project(self, points: Columns) -> Columns:
        return self._values(points, self.posterior.grid.columns)

    def coefficients(self, points: Columns) -> Array:
        """Return what multiplies the functionals' basis, given short vectors."""
        grid = self.posterior.grid
        return grid.sum(points @ self._inverse[grid.columns])

    def lift(self, points: Columns) -> Columns:
        return self.coefficients(points) @ self._basis

    def lift_duals(self, duals: Columns) -> Columns:
        grid = self.posterior.grid
        return self.functionals.duals(grid.inner(duals, self._root[:, grid.columns]))

    def fields(self, points: Columns, *purpose: str | int) -> Columns:
        return self.lift(points) + self.unseen(len(points), *purpose)

    def unseen(self, n: int, *purpose: str | int) -> Columns:
        """Return prior draws of the part of a field that the functionals do not see."""
        draws = self.surrogate.draw(n, *purpose)  # type: ignore[arg-type]
        draws -= self.functionals.coefficients(draws) @ self._basis
        return draws

    def subspace(self, subspace: Subspace) -> Subspace:
        return replace(
            subspace, basis=self.lift(subspace.basis), dual=self.lift_duals(subspace.dual)
        )

    def _problem(self, coarse: Coarse, correction: Correction) -> Problem:
        restrict = self._leading if coarse is self._base else self._conditional_mean(coarse)
        anchor, tilt = self._widened(np.array([correction.anchor, correction.tilt]))[:, None]
        slopes = self._slopes
        if correction.slopes is not self.correction.slopes:
            slopes = self._dual_rows(self._widened(correction.slopes))
        if correction.own.size:
            slopes = slopes - restrict.transposed(correction.own[:, coarse.problem.space.indices])
        short = replace(
            correction,
            anchor=self._values(anchor, self._space.indices)[0],
            slopes=slopes,
            tilt=self._dual_rows(tilt)[0],
            own=correction.own[:0],
        )
        problem = replace(coarse, restrict=restrict).surrogate(self._short, short)
        return self._hierarchy.on(problem) if self._hierarchy else problem

    def _conditional_mean(self, coarse: Coarse) -> Affine:
        size, restrict = self._space.dimension, coarse.restrict
        assert isinstance(restrict, Restriction)
        matrix = self._inverse[:size, :size] @ restrict.on_columns(self._grid)(self._basis[:size])
        origin = restrict(self._field.problem.prior.mean[None])[0]
        return Affine(self._space, coarse.problem.space, self._short.prior.mean, matrix, origin)

    def _shortened(self, hierarchy: Hierarchy) -> Hierarchy:
        """The trace of the unseen part that a stretch carries into the functionals is left out."""
        informed, size, stretch = hierarchy.change.informed, self._space.dimension, None
        basis = self._values(self._as_columns(informed.basis), self._space.indices)
        duals = self._dual_rows(self._as_columns(informed.duals))
        if hierarchy.factors.stretch:
            fields = self._grid.regridded(self._basis[:size], self._field.grid)
            table = [
                self._values(self._widened(stretched), slice(size))
                for t in informed.log_lengths
                for stretched in [self._field.apply(partial(hierarchy.stretch.apply, t), fields)]
            ]
            matrices = self._inverse[:size, :size] @ np.array(table)
            stretch = TabulatedStretch(informed.log_lengths, matrices, self._space)
        change = replace(hierarchy.change, informed=replace(informed, basis=basis, duals=duals))
        return Hierarchy(replace(hierarchy.factors, problem=self._short, stretch=stretch), change)

    def _values(self, points: Columns, entries: Any) -> Array:
        return self.functionals.coefficients(points) @ self._root[:, entries]

    def _dual_rows(self, duals: Columns) -> Array:
        return self._grid.inner(duals, self._basis) @ self._inverse[self._space.indices].T

    def _widened(self, columns: Columns) -> Columns:
        return widened(self._field.grid, self._grid, columns)

    def _as_columns(self, rows: Array) -> Columns:
        return self._widened(self._field.grid.from_first_group(rows))


def widened(field: Grid, whole: Grid, columns: Columns) -> Columns:
    """Give vectors of the field the entries of any hyperparameters."""
    return columns if field.dimension == whole.dimension else field.regridded(columns, whole)


class _Short(Posterior):
    def __init__(self, space: Reduction, problem: Problem) -> None:
        super().__init__(problem, space.surrogate.grid.comm, space.surrogate, space.surrogate.count)
        self._space = weakref.proxy(space)  # A cycle would hold its fine vectors for too long.
        if self.grid.n_groups == self.grid.size > 1:  # Every process can hold a subspace's basis.
            ledger = replace(self.ledger, after_batch=lambda: None)
            ledger.must_stop = lambda: self.ledger.must_stop()
            self.alone = Posterior(problem, None, ledger, Count(self.count.name))

    def answers(
        self, quantities: Mapping[str, Any], points: Columns, sweep: int
    ) -> dict[str, Array]:
        fields = self._space.fields(points, "fields", sweep)
        return self._space.surrogate.answers(quantities, fields, sweep)


class _Lifted(Posterior):
    """In the model's space, the very posterior that the chains sample."""

    def __init__(self, space: Reduction, surrogate: Posterior) -> None:
        super().__init__(surrogate.problem, surrogate.grid.comm, surrogate, surrogate.count)
        self._space = weakref.proxy(space)

    def evaluate(
        self, points: Columns, labels: Array | None = None, precondition: bool = True
    ) -> Ensemble:
        space = self._space
        short = space.posterior.evaluate(space.project(points), labels, precondition)
        preconditioned = (
            space.lift(short.preconditioned) if precondition else points[:, None][:, :0]
        )
        return Ensemble(
            points, short.log_likelihood, space.lift_duals(short.gradients), preconditioned
        )
