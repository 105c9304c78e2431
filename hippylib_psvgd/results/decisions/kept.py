"""A result's kept draws as a weighted sample: values at them, and averages with their errors."""

from __future__ import annotations

import numbers
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...common import Array, ConvergenceWarning, InputError, Remark, real_array, remark
from ...model.fingerprint import differ
from ...model.forward import CannotCoarsen, Predictor
from ...model.problem import Problem
from ...model.space import ArraySpace, Space
from ...model.transfer import Restriction
from ...parallel import Grid, failing_together
from ..expectation import Expectation
from ..ownership import particle_densities
from ..record import Record
from ..resolution import Resolution
from .reruns import Reruns

N_GROUPS = 32
MOST_DRAWS = 4096
_FEWEST_DRAWS = 128
"""With fewer, a variance is off by an eighth, and its standard error is itself uncertain."""
_FINE_SOLVES = 64
"""They correct a coarse level's predictions. The noise of that correction is in the errors."""
_BLOCK, _SECONDS_BETWEEN_LINES = 128, 5.0

Rows = Callable[[Array], Any]
"""Maps a batch of parameters to a row of numbers for each."""


@dataclass(frozen=True)
class KeptDraws:
    """Every method is collective, and gives all processes the same answer."""

    result: Any
    progress: bool
    rows: Array
    """Which of the kept draws, counted sweep by sweep. One may come twice."""
    plain: Array
    """Weights that are never negative, for fitting."""
    weights: Array
    """For averages: with the corrections from a coarse level to the model, of either sign."""

    @classmethod
    def of(cls, result: Any, progress: bool, most: int = MOST_DRAWS) -> KeptDraws:
        shape, corrections = result._record.draw_offsets.shape[:2], result._record.draw_corrections
        plain = np.zeros(shape)
        plain[:: -(-plain.size // most)] = 1.0
        plain = plain.ravel() / plain.sum()
        weights = plain if corrections is None else plain + corrections.ravel()
        rows = np.flatnonzero(weights)
        return cls(result, progress, rows, plain[rows], weights[rows])

    @property
    def record(self) -> Record:
        return self.result._record

    @property
    def grid(self) -> Grid:
        return self.result._grid

    @property
    def problem(self) -> Problem:
        """The model as its user stated it."""
        if self.result._problem is None:
            raise InputError("this needs the model: load the result with model=.")
        return replace(self.result._problem.stated(), coordinates=None)

    @property
    def reruns(self) -> Reruns:
        return self.result._reruns

    def __len__(self) -> int:
        return int(np.count_nonzero(self.plain))

    def check_model(self) -> None:
        """Refuse a model that was changed after the run: the draws are not its posterior's."""
        was = self.record.particle_densities[:, :2]
        with failing_together(self.grid.comm):
            now = particle_densities(self.record, self.grid, self.problem, was.shape[1])
            if np.any(differ(was, now) & ~np.isnan(was + now)):
                raise InputError(
                    "the model has changed since the run. Restore it, or sample again."
                )

    def rerun(self, problem: Problem, most: int, seed: int = 0, **options: Any) -> KeptDraws:
        """Sample a variant of the problem, with the same unknown factors."""
        # On levels, only prior draws let a coarse model do the search for modes.
        start = None if self.result.n_coarse_evaluations else self.result
        options = self.reruns.hyperpriors() | {"coarse": None if start is None else False} | options
        # The answers of results with other seeds must be independent, as their draws are.
        options["seed"] = seed + (self.record.summary["seed"] << 20)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about a problem that the user never saw.
            found = self.reruns.sample(
                problem, start=start, progress=False, comm=self.grid.comm, **options
            )
        return KeptDraws.of(found, self.progress, most)

    # Values at the draws.

    def source(self, given: Any, name: str, is_one: bool = False) -> Predictor | Rows:
        """Return what evaluates a user's function, QoI or points. It makes no solve."""
        problem = self.result._problem
        if problem.forward.is_quantity(given) if problem else callable(given):
            function = problem.forward.as_function(given) if problem else given
            space = self._space
            return lambda rows: [space.to_array(function(space.wrap(row))).ravel() for row in rows]
        points = real_array(given, name)
        if is_one and points.ndim == 1:
            points = points[None]
        if points.ndim != 2 or not len(points) or (is_one and len(points) > 1):
            kind = "one point" if is_one else "an array with a row for each point"
            raise InputError(f"{name} must be a function of the parameter, or {kind}.")
        return self.problem.forward.at_points(points)

    def evaluate(self, *sources: Any) -> tuple[KeptDraws, list[Array]]:
        """Return each source's values, (draws, any), and the sample that they belong to.

        After a run on levels, a coarse level predicts at every draw, and a few draws enter again
        with the model's predictions, as in multilevel Monte Carlo.
        """
        coarse = [self._on_a_level(each) for each in sources]
        if not any(coarse):
            return self, [self.values(each) for each in sources]
        few = np.linspace(0, len(self.rows) - 1, _FINE_SOLVES).astype(int)
        weights = np.append(self.weights, np.full(len(few), 1 / len(few)))
        weights[few] -= 1 / len(few)
        rows, plain = np.append(self.rows, self.rows[few]), np.pad(self.plain, (0, len(few)))
        found = []
        for source, level in zip(sources, coarse, strict=True):
            rough = self.values(level or source)
            exact = self.values(source, self.rows[few]) if level else rough[few]
            found.append(np.vstack([rough + np.mean(exact - rough[few], axis=0), exact]))
        return replace(self, rows=rows, plain=plain, weights=weights), found

    def values(self, source: Any, rows: Array | None = None) -> Array:
        """Return a source's values by the model itself, at these draws or at all."""
        grid, rows = self.grid, self.rows if rows is None else rows
        if isinstance(source, Expectation):
            return source._kept.reshape(-1, source._kept.shape[2])[rows]
        function, found = getattr(source, "predict", source), []
        acceleration = self.result._problem and self.result._problem.forward.acceleration
        trusted = acceleration and not acceleration.differs
        blocks = np.array_split(rows, -(-len(rows) // max(_BLOCK, 4 * grid.n_groups)))
        for block in self.counting(blocks, f"evaluating at {len(rows):,} draws"):
            owners = np.arange(len(block)) % grid.n_groups
            mine = grid.to_rows(self.record.draws_at(block), owners)
            with failing_together(grid.comm):
                answers = function(mine) if len(mine) else []
            found += grid.in_order(answers, owners)
            with failing_together(grid.comm):
                if len({len(each) for each in found[-len(block) - 1 :]}) > 1:
                    raise InputError("the function must give as many numbers at every draw.")
                if not np.isfinite(found[-len(block) :]).all():
                    raise InputError("a solve fails, or a value is not finite, at a kept draw.")
        if trusted and acceleration.differs_anywhere(grid):
            return self.values(source, rows)  # With the model's own solves.
        return np.array(found)

    def width(self, source: Any) -> int:
        """Return how many numbers a source gives. A function is called once for that."""
        return (
            source.size if hasattr(source, "predict") else self.values(source, self.rows[:1]).size
        )

    def forecast(self, given: Any) -> Any:
        """Return the source of one number."""
        source = given
        with failing_together(self.grid.comm):
            if not isinstance(given, Expectation):
                source = self.source(given, "the forecast", is_one=True)
            elif given._kept.shape[:2] != self.record.draw_offsets.shape[:2]:
                raise InputError("the forecast is not known at every one of this result's draws.")
        width = self.width(source)
        with failing_together(self.grid.comm):
            if width != 1:
                raise InputError(f"the forecast must be one number, and is {width:,}.")
        return source

    def _on_a_level(self, source: Any) -> Rows | None:
        """Take the finest level on which all the draws cost no more than the model's solves."""
        if self.record.draw_corrections is None or not hasattr(source, "predict"):
            return None
        try:
            with failing_together(self.grid.comm):
                levels = source.coarse_levels()
                cheap = [each for each in levels if each.work * len(self.rows) <= 2 * _FINE_SOLVES]
                if not levels or len(self.rows) <= 2 * _FINE_SOLVES:
                    return None
                forward, space = (cheap or levels[:1])[-1].build()
        except CannotCoarsen:
            return None
        restrict = Restriction(self._space, space)
        return lambda rows: forward.predict(restrict(rows))

    @cached_property
    def _space(self) -> Space:
        return self.result._space if self.result._problem else ArraySpace(self.record.dofs)

    # Averages.

    @cached_property
    def groups(self) -> Array:
        """Whole chains or, where those are few, long stretches of them: so nearly independent."""
        n_sweeps, n_chains = self.record.draw_offsets.shape[:2]
        sweeps, chains = np.divmod(self.rows, n_chains)
        labels = (chains * n_sweeps + sweeps) * N_GROUPS // (n_sweeps * n_chains)
        return np.unique(labels, return_inverse=True)[1]

    @cached_property
    def by_group(self) -> Array:
        """Weights, with a row for each group: times values, they give each group's sums."""
        return (self.groups == np.arange(self.groups.max() + 1)[:, None]) * self.weights

    def mean(self, values: Array) -> tuple[float, float]:
        sums = self.by_group @ np.column_stack([np.ones(len(values)), values])
        return jackknife(lambda each: each[:, 1] / each[:, 0], sums)

    @property
    def biases(self) -> Array:
        """How far the draws may be from the posterior: in deviations, and in relative variance."""
        return np.fmin(Resolution.of(self.record).biases, 1.0)  # An unknown one is infinite.

    # Telling the user.

    def counting(self, items: Sequence[Any], what: str) -> Iterator[Any]:
        """Yield the items, with a line every few seconds."""
        began = last = time.monotonic()
        for done, item in enumerate(items):
            if (now := time.monotonic()) - last > _SECONDS_BETWEEN_LINES:
                left, last = (now - began) * (len(items) / done - 1), now
                self.say(f"{what}: {done / len(items):.0%}, {left:,.0f} s remaining")
            yield item

    def say(self, text: str) -> None:
        if self.progress and self.grid.rank == 0:
            print(f"psvgd: {text}", file=sys.stderr, flush=True)

    def doubts(self) -> list[Remark]:
        """Return the reasons not to trust any answer from these draws."""
        few = f"The result keeps only {len(self)} draws, which are too few; a lower tolerance or "
        few += "more particles keep more."
        unconverged = "The run did not converge, so its draws may not follow the posterior."
        found = [remark("few-draws", few)] * (len(self) < _FEWEST_DRAWS)
        return found + [remark("unconverged", unconverged)] * (not self.result.converged)

    def warn(self, texts: list[Remark], kind: type[Warning] = ConvergenceWarning) -> None:
        if texts and self.grid.rank == 0:
            warnings.warn(" ".join(texts), kind, stacklevel=4)


def jackknife(statistic: Callable[[Array], Array], sums: Array) -> tuple[Any, Any]:
    """Return a function of sums over the groups, less its bias, and its standard error.

    `statistic` takes a stack of sums. The bias that this removes is that of a fit to the draws.
    """
    total, n = sums.sum(axis=0, keepdims=True), len(sums)
    found = statistic(np.concatenate([total, total - sums]))
    return n * found[0] - (n - 1) * found[1:].mean(axis=0), np.sqrt((n - 1) * found[1:].var(axis=0))


def _check(name: str, value: Any, kind: type, low: float = 0.0, high: float = np.inf) -> None:
    if isinstance(value, bool) or not (isinstance(value, kind) and low < value < high):  # type: ignore[operator]
        what = "a whole number" if kind is numbers.Integral else "a finite number"
        span = f" above {low:g}" * (low > -np.inf) + f" and below {high:g}" * (high < np.inf)
        raise InputError(f"{name} must be {what}{span}, not {value!r}.")


check_whole, check_real = (partial(_check, kind=each) for each in (numbers.Integral, numbers.Real))
