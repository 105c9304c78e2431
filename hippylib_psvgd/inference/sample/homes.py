"""Which chains a process moves in a sweep.

Long vectors are split among all processes, which move every chain together and exchange vectors at
each solve. With short ones that exchange would cost more than the solves, so each process takes a
few chains through the whole sweep by itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from ...common import Array
from ...parallel import failing_together
from ..estimate.sums import Sums
from ..posterior import Ensemble, Posterior
from ..subspace.approximation import Approximation
from ..subspace.gaussian import Gaussian
from ..subspace.pool import Pool
from .positions import Ends, MoveInfo

_Fit = TypeVar("_Fit", Approximation, Gaussian)
Moved = tuple[Ends, Array, MoveInfo]
"""Where chains have come to, their components before and after a jump, and how they fared."""


class Together:
    """Every method is collective."""

    def __init__(self, posterior: Posterior, n: int) -> None:
        self.posterior, self.chains = posterior, np.arange(n)

    def seeing(self, fit: _Fit) -> _Fit:
        """Return a fit as this `posterior` takes it."""
        return fit

    def moved(self, ensemble: Ensemble, move: Callable[[Ensemble], Moved]) -> Moved:
        """Have this process's `chains` moved, and return what became of all chains."""
        return move(ensemble)

    def total(self, sums: Sums) -> Sums:
        """Return the sums of all chains, given those of this process's."""
        return sums


class Apart(Together):
    def __init__(self, posterior: Posterior, alone: Posterior, n: int) -> None:
        self.posterior, self._all, self._grid = alone, posterior, posterior.grid
        self._owners = np.arange(n) * self._grid.size // n
        self.chains = np.flatnonzero(self._owners == self._grid.rank)

    def seeing(self, fit: _Fit) -> _Fit:
        both = np.vstack([fit.subspace.basis, fit.subspace.dual])
        basis, dual = np.split(self._grid.gather(both, everywhere=True), 2)
        return replace(fit, subspace=replace(fit.subspace, basis=basis, dual=dual))

    def moved(self, ensemble: Ensemble, move: Callable[[Ensemble], Moved]) -> Moved:
        grid, owners, alone = self._grid, np.tile(self._owners, 3), self.posterior
        vectors, spent, found = grid.to_rows(_vectors(ensemble), owners), alone.n_evaluations, None
        with failing_together(grid.comm):
            if len(self.chains):
                end, labels, info = move(_ensemble(vectors, ensemble.log_likelihood[self.chains]))
                vectors, spent = _vectors(end.ensemble), alone.n_evaluations - spent
                rows = end.ensemble.log_likelihood, end.coefficients, end.gradients, labels
                found = rows, info, spent
        self._all.ledger.after_batch()
        every_rows, infos, counts = zip(*filter(None, grid.collect(found)), strict=True)
        self._all.count.charge(sum(counts))
        grid.traffic["sweeps apart"] += 1
        values, w, gradients, labels = map(np.concatenate, zip(*every_rows, strict=True))
        ensemble = _ensemble(grid.to_columns(vectors, owners), values)
        return Ends(ensemble, w, gradients), labels, _joined(infos)

    def total(self, sums: Sums) -> Sums:
        arrays = sums.arrays()
        totals = self._grid.sum(np.concatenate([each.ravel() for each in arrays]))
        parts = np.split(totals, np.cumsum([each.size for each in arrays])[:-1])
        sums = Sums(0, 1, *(a.reshape(b.shape) for a, b in zip(parts, arrays, strict=True)))
        return replace(sums, fields=sums.fields[..., self._grid.columns])


def home_of(posterior: Posterior, n: int) -> Together:
    alone = posterior.alone
    return Together(posterior, n) if alone is None else Apart(posterior, alone, n)


def _vectors(ensemble: Ensemble) -> Array:
    return np.vstack([ensemble.points, ensemble.gradients, ensemble.preconditioned])


def _ensemble(vectors: Array, log_likelihood: Array) -> Ensemble:
    points, gradients, preconditioned = np.split(vectors, 3)
    return Ensemble(points, log_likelihood, gradients, preconditioned)


def _joined(infos: tuple[MoveInfo, ...]) -> MoveInfo:
    *arrays, passed = zip(*(vars(each).values() for each in infos), strict=True)
    pools = [Pool.followed_by(*step) for step in zip(*passed, strict=True)]
    return MoveInfo(*map(np.concatenate, arrays), pools)  # type: ignore[arg-type, call-arg]
