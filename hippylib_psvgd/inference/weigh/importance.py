"""Weigh a surrogate's kept draws with the finer levels, and judge the corrected moments."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from itertools import zip_longest

import numpy as np

from ...common import Array
from ...model.forward import blocks
from ...options import LEVELS
from ...parallel import Grid
from ..estimate.convergence import MANY_CHAINS, direction_limit
from ..estimate.draws import split_trace
from ..estimate.moments import Moments, controls_contradicted, estimate_moments
from ..estimate.pareto import has_heavy_tail
from ..estimate.sums import Sums, Tally
from ..estimate.weights import Weighed
from ..posterior import Ensemble, Posterior
from ..sample.positions import Positions
from ..state import Outcome, Settings
from ..subspace.gaussian import Located
from ..subspace.mixture import draw_labels

_BLOCK_ENTRIES = 2**17


def weigh(
    ladder: list[Posterior], outcome: Outcome, earlier: list[Weighed], wanted: list[float]
) -> list[Weighed]:
    """Solve at further kept sweeps, at random, until each level has weighed its `wanted` draws.

    A level weighs the first of the sweeps that the one below it has, and takes that one's solves.
    """
    order = ladder[1].random("weighing").permutation(len(outcome.draws.kept_points())).tolist()
    rungs: list[_Rung] = []
    for above, before, n_draws in zip_longest(ladder[1:], earlier, wanted):
        rungs.append(_Rung(above, outcome, before, n_draws, rungs[-1].sweeps if rungs else order))
    for i in sorted({i for rung in rungs for i in rung.due}):
        sweep = _KeptSweep(ladder[1], outcome, order[i], i)
        weights, here = np.ones(len(sweep.points)), sweep.as_kept() if i in rungs[0].due else None
        for below, above, rung in zip(ladder, ladder[1:], rungs, strict=False):
            if i in rung.due:
                here = here or sweep.solved_by(below)
                sweep.add(rung.plain, here, weights)
                rough, here = here.ensemble.log_likelihood, None
                here = sweep.solved_by(above)
                rung.record(here.ensemble.log_likelihood, rough)
                sweep.add(rung.weighted, here, weights * np.exp(rung.log_weights[i]))
            if i < len(rung.log_weights):
                weights = np.exp(rung.log_weights[i])
        del here
    return [rung.weighed() for rung in rungs]


class _Rung:
    """One level's weights, which grow to `wanted` draws, or to as many as the budget allows."""

    def __init__(
        self,
        above: Posterior,
        outcome: Outcome,
        before: Weighed | None,
        wanted: float,
        order: list[int],
    ) -> None:
        like, n_chains = outcome.sums, outcome.draws.points.shape[1]
        assert like is not None
        self._before, self._level = before, before.level if before else None
        self.log_weights = [*before.log_weights] if before else []
        done, affordable = len(self.log_weights), int(above.budget - above.n_evaluations)
        count = min(int(np.ceil(wanted / n_chains)) - done, max(affordable // n_chains, 1))
        self.sweeps = order[: done + max(count, 0)]
        self.due = range(done, len(self.sweeps))
        if self.due:
            self.plain = plain = Tally(above, outcome.gaussian, like, np.count_nonzero(like.counts))
            # Four such sums are kept, and a correction needs few digits.
            plain.sums = replace(plain.sums, fields=np.zeros(plain.sums.fields.shape, np.float32))
            self.weighted = plain.blank()

    def record(self, log_likelihoods: Array, rough: Array) -> None:
        with np.errstate(invalid="ignore"):
            logs = np.nan_to_num(log_likelihoods - rough, nan=-np.inf, neginf=-np.inf)
        self._level = float(np.median(logs)) if self._level is None else self._level
        self.log_weights.append(np.minimum(logs - self._level, 100.0))

    def weighed(self) -> Weighed:
        if (before := self._before) and not self.due:
            return before
        earlier = (before.plain, before.weighted) if before else (None, None)
        sums = map(_added, (self.plain.sums, self.weighted.sums), earlier)
        return Weighed(self.sweeps, np.array(self.log_weights), self._level or 0.0, *sums)


class _KeptSweep:
    """Its draws as fields, each with a component of the approximation, for the chains' controls."""

    def __init__(self, posterior: Posterior, outcome: Outcome, number: int, place: int) -> None:
        assert outcome.bridge is not None
        self._posterior, self._outcome, self._number = posterior, outcome, number
        self._gaussian, self._mixture = outcome.gaussian, outcome.bridge.approximation.mixture
        self.points = outcome.draws.kept_points()[number] + self._gaussian.mean()
        self._first = place * len(self.points)
        self._w = self._gaussian.subspace.project(posterior.grid, self.points)
        uniform = posterior.random("weighed labels", number).random(len(self.points))
        self._labels = draw_labels(self._mixture.density(self._w)[1], uniform)

    def as_kept(self) -> Located | None:
        """Return what was kept of the chains' own solves, if that is enough."""
        draws, gaussian = self._outcome.draws, self._gaussian
        if self._outcome.draw_bias is not None or len(gaussian.directions.T) < len(gaussian.centre):
            return None
        residual = draws.residuals[self._number] * draws.deviation
        if self._posterior.grid.sum(np.sum(~np.isfinite(residual))):
            return None
        log_likelihoods, _, scores = split_trace(draws.trace_of_points()[self._number])
        inside = self._w + scores @ gaussian.directions.T / np.sqrt(gaussian.variances)
        solved = Ensemble(self.points, log_likelihoods, residual[:, :0], residual[:, :0])
        return Located(gaussian, solved, self._w, inside, residual)

    def solved_by(self, level: Posterior) -> Located:
        solved, gaussian = level.evaluate(self.points), self._gaussian
        inside = gaussian.subspace.project_gradients(level.grid, solved.gradients)
        return gaussian.located(solved, self._w, inside)

    def add(self, tally: Tally, here: Located, weights: Array) -> None:
        chains = self._first % len(tally.sums.counts) + np.arange(len(here))
        parts = here.gaussian.subspace, self._mixture, here.ensemble, chains, self._labels, self._w
        positions = Positions.of(self._posterior, *parts, gradients=here.gradients)
        first, second = positions.controls(tally.ways)
        for rows in few_rows(self._posterior.grid, len(here)):
            tally.visit(chains[rows], here[rows], weights[rows], (first[rows], second[rows]))


def few_rows(grid: Grid, count: int) -> list[slice]:
    """Split fine vectors into blocks whose pointwise terms stay in the cache."""
    return blocks(count, max(_BLOCK_ENTRIES * grid.size // grid.dimension, 4))


def _added(new: Sums, earlier: Sums | None) -> Sums:
    for mine, theirs in zip(new.arrays(), earlier.arrays() if earlier else (), strict=False):
        mine += theirs
    return new


def corrected_moments(
    surrogate: Posterior, outcome: Outcome, levels: list[Weighed]
) -> tuple[Moments, bool]:
    """Return the corrected moments, and whether they use control variates."""
    assert outcome.sums is not None
    sums = reduce(lambda sums, level: level.corrected(sums), levels, outcome.sums)
    controlled = not controls_contradicted(surrogate, outcome.gaussian, sums)
    return moments_from(surrogate, outcome, sums, controlled), controlled


def moments_from(surrogate: Posterior, outcome: Outcome, sums: Sums, controlled: bool) -> Moments:
    trace = outcome.draws.kept_trace()
    fitted = outcome.draw_bias is None and trace.shape[1] >= MANY_CHAINS
    long_tailed = outcome.bridge is not None and outcome.bridge.approximation.has_tails
    return estimate_moments(
        surrogate, outcome.gaussian, sums, controlled, trace if fitted else None, long_tailed
    )


def shortfall(
    posterior: Posterior, settings: Settings, before: Moments, after: Moments, levels: list[Weighed]
) -> tuple[float, float]:
    """Return the error, and how many times the weighed draws would meet the tolerance."""
    own, total = (np.array(each.relative_errors(posterior.grid)) for each in (before, after))
    room = np.maximum(settings.tolerance**2 - own**2, 0.05 * settings.tolerance**2)
    growth = 1 + np.max((total**2 - settings.tolerance**2) / room)
    along_one = after.direction_error / np.hypot(
        direction_limit(settings.tolerance), before.direction_error
    )
    too_few = LEVELS.min_weighed / len(levels) / levels[-1].log_weights.size
    doubtful = 2.0 * any(has_heavy_tail(each.log_weights) for each in levels)
    return float(total.max()), float(max(growth, along_one**2, too_few, doubtful))
