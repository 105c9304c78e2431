"""Weigh a surrogate's kept draws with the finer levels, and judge the corrected moments."""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from ...common import Array, Columns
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
    below: Posterior,
    above: Posterior,
    outcome: Outcome,
    before: Weighed | None,
    needed: float,
    under: Weighed | None = None,
) -> Weighed:
    """Solve two levels at further kept sweeps, at random, until `needed` draws are weighed.

    `under` holds the weights of the level `below`, if the draws are not its own.
    """
    gaussian, like = outcome.gaussian, outcome.sums
    assert like is not None
    kept, done = outcome.draws.kept_points(), len(before.sweeps) if before else 0
    n_sweeps, n_chains = kept.shape[:2]
    affordable = int(above.budget - above.n_evaluations) // n_chains
    count = max(min(int(np.ceil(needed / n_chains)) - done, affordable), 1)
    sweeps = under.sweeps if under else above.random("weighing").permutation(n_sweeps).tolist()
    sweeps, n_groups = sweeps[: done + count], np.count_nonzero(like.counts)
    plain = Tally(above, gaussian, like, n_groups)
    # Four such sums are kept, and a correction needs few digits.
    plain.sums = replace(plain.sums, fields=np.zeros(plain.sums.fields.shape, np.float32))
    weighted = plain.blank()
    rows, level = [*before.log_weights] if before else [], before.level if before else None
    for number in sweeps[done:]:
        sweep = _KeptSweep(above, outcome, number, len(rows) * n_chains % n_groups)
        weights = np.exp(under.log_weights[len(rows)]) if under else np.ones(n_chains)
        solved, residual = (not under and sweep.as_kept()) or (below.evaluate(sweep.points), None)
        sweep.add(plain, solved, weights, residual)
        rough = solved.log_likelihood
        del solved, residual
        solved = above.evaluate(sweep.points)
        with np.errstate(invalid="ignore"):
            logs = np.nan_to_num(solved.log_likelihood - rough, nan=-np.inf, neginf=-np.inf)
        level = float(np.median(logs)) if level is None else level
        rows.append(np.minimum(logs - level, 100.0))
        sweep.add(weighted, solved, weights * np.exp(rows[-1]))
        del solved
    earlier = (before.plain, before.weighted) if before else (None, None)
    sums = map(_added, (plain.sums, weighted.sums), earlier)
    return Weighed(sweeps, np.array(rows), level or 0.0, *sums)


class _KeptSweep:
    """Its draws as fields, each with a component of the approximation, for the chains' controls."""

    def __init__(self, posterior: Posterior, outcome: Outcome, number: int, first: int) -> None:
        assert outcome.bridge is not None
        self._posterior, self._outcome, self._number = posterior, outcome, number
        self._gaussian, self._mixture = outcome.gaussian, outcome.bridge.approximation.mixture
        self.points = outcome.draws.kept_points()[number] + self._gaussian.mean()
        self._chains = first + np.arange(len(self.points))
        self._w = self._gaussian.subspace.project(posterior.grid, self.points)
        uniform = posterior.random("weighed labels", number).random(len(self.points))
        self._labels = draw_labels(self._mixture.density(self._w)[1], uniform)

    def as_kept(self) -> tuple[Ensemble, Columns] | None:
        """Return what was kept of the solves, with `Located.residual`, if that is enough."""
        draws, gaussian = self._outcome.draws, self._gaussian
        if self._outcome.draw_bias is not None or len(gaussian.directions.T) < len(gaussian.centre):
            return None
        residual = draws.residuals[self._number] * draws.deviation
        if self._posterior.grid.sum(np.sum(~np.isfinite(residual))):
            return None
        log_likelihoods, _, scores = split_trace(draws.trace_of_points()[self._number])
        inside = self._w + scores @ gaussian.directions.T / np.sqrt(gaussian.variances)
        gradients = inside @ gaussian.subspace.dual
        return Ensemble(self.points, log_likelihoods, gradients, gradients[:, :0]), residual

    def add(
        self, tally: Tally, solved: Ensemble, weights: Array, residual: Columns | None = None
    ) -> None:
        gaussian, w = self._gaussian, self._w
        parts = gaussian.subspace, self._mixture, solved, self._chains, self._labels, w
        here = Positions.of(self._posterior, *parts)
        if residual is None:
            located = gaussian.located(solved, w, here.gradients)
        else:
            located = Located(gaussian, solved, w, here.gradients, residual)
        first, second = here.controls(tally.ways)
        for rows in few_rows(self._posterior.grid, len(w)):
            tally.visit(
                self._chains[rows], located[rows], weights[rows], (first[rows], second[rows])
            )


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
