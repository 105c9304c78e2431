"""A problem spread over the grid of processes: the only view of a model that the stages have.

Points are deviations from the prior mean, as columns. Every method here is collective.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, Columns, InputError, random_stream
from ..model.failures import cause_of_failure, forget_failures
from ..model.hyperparameters.unknowns import hierarchy_of
from ..model.problem import Problem
from ..model.space import Space
from ..parallel import Comm, Grid, failing_together
from .ledger import Count, Ledger
from .prior_variance import estimate_prior_variance

_BLOCK_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**22, 8, 64
"""What the prior is given at once: enough for its blocked solves, and within 32 MB."""
_BATCH = 256
_ATTEMPTS_AT_A_SOLVED_POINT = 8
"""So many failures in a row are no chance, even for a solver that fails at random."""
_HUGE = 1e100
"""Values so large that their squares may overflow are as useless as NaN."""
_RUNAWAY = 10.0
"""In prior deviations, as a root mean square over the entries."""


@dataclass(frozen=True)
class Ensemble:
    """Points with what a solve tells of each.

    One that the model rules out has a log-likelihood of -inf, and so has one whose solve failed:
    no method may move to either. `Count.n_failures` counts the second kind alone.
    """

    points: Columns
    log_likelihood: Array
    gradients: Columns
    preconditioned: Columns
    """The gradients times the prior covariance; (n, 0, d) where a method has no use for them."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> Ensemble:
        return Ensemble(*(array[rows] for array in vars(self).values()))

    @property
    def failed(self) -> Array:
        return np.isneginf(self.log_likelihood)

    def overwrite(self, rows: Any, other: Ensemble) -> None:
        for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True):
            mine[rows] = theirs

    def followed_by(self, other: Ensemble) -> Ensemble:
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Ensemble(*(np.concatenate(pair) for pair in pairs))


class ModelBreakdown(RuntimeError):
    """The model fails where it has worked before. Raised on every process."""


class Posterior:
    """Given a `parent`, it is another of that one's run. Its solves go on the `count`."""

    alone: Posterior | None = None
    """The same on this process alone, if chains are to stay on their processes."""

    def __init__(
        self,
        problem: Problem,
        comm: Comm,
        parent: Posterior | Ledger | None = None,
        count: Count | None = None,
    ) -> None:
        parent = parent or Ledger()
        self._parent = parent if isinstance(parent, Posterior) else None
        self.ledger: Ledger = parent.ledger if isinstance(parent, Posterior) else parent
        self.problem, self.count, space = problem, count or self.ledger.fine, problem.space
        self.grid = Grid(comm, space.mesh_comm, space.indices, space.dimension)
        if self._parent:
            self.grid.traffic = self._parent.grid.traffic
        self.prior_mean = self.grid.from_first_group(problem.prior.mean[None])[0]
        self._latest_failure = ""
        self._costs: dict[int, float] = {}
        self._solved_point: Columns | None = None

    @property
    def n_evaluations(self) -> int:
        return self.count.n_evaluations

    @property
    def budget(self) -> float:
        return self.count.budget

    @property
    def is_coarse(self) -> bool:
        return self.count is not self.ledger.fine

    @property
    def changes_variables(self) -> bool:
        return bool(self.problem.to_user.entrywise or self.problem.to_user.scaling)

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.ledger.seconds[name] += time.perf_counter() - start

    def evaluate(
        self, points: Columns, labels: Array | None = None, precondition: bool = True
    ) -> Ensemble:
        """Solve at each point. `labels` name the particles, whose last costs balance the load."""
        grid, n = self.grid, len(points)
        self.count.afford(n)
        names = range(n) if labels is None else labels.tolist()
        usual = np.mean(list(self._costs.values()) or [1.0])
        owners = grid.assign(np.array([self._costs.get(name, usual) for name in names]))
        log_likelihood, failed, costs, gradients = self._solve_batch(points, owners)
        self._costs.update(zip(names, costs, strict=True))
        self.count.n_evaluations += n
        grid.traffic["batches of solves"] += 1
        if failed.any():
            self.count.n_failures += int(failed.sum())
            self.count.first_failure = self.count.first_failure or self._latest_failure
        unusable = np.isneginf(log_likelihood)
        gradients[unusable[owners == grid.group]] = 0.0
        self._remember_best(points, log_likelihood)
        if unusable[-1:].any():  # A model that has broken down fails at the last row too.
            self._check_for_breakdown(owners[-1:])
        preconditioned = (
            self._in_blocks(self.problem.prior.covariance, gradients) if precondition else None
        )
        gradients = grid.to_columns(gradients, owners)
        if preconditioned is None:
            return Ensemble(points, log_likelihood, gradients, np.empty((n, 0, grid.width)))
        return Ensemble(points, log_likelihood, gradients, grid.to_columns(preconditioned, owners))

    def log_likelihoods(self, points: Columns) -> Array:
        """Solve again where the model has solved before, outside the run's count and its budget."""
        found, failed, *_ = self._solve_batch(points, np.arange(len(points)) % self.grid.n_groups)
        if len(points) >= _ATTEMPTS_AT_A_SOLVED_POINT and failed.all():
            self._break_down(self._latest_failure)
        self._remember_best(points, found)
        return found

    def _remember_best(self, points: Columns, log_likelihood: Array) -> None:
        """Keep a point by which a breakdown of the model can be told."""
        if np.isfinite(log_likelihood).any():
            self._solved_point = points[[np.argmax(log_likelihood)]]

    def _check_for_breakdown(self, owner: Array) -> None:
        """Blame the parameter for a failure only if the model still solves where it once did."""
        if self._solved_point is None:
            return
        for _ in range(_ATTEMPTS_AT_A_SOLVED_POINT):
            if self.n_evaluations >= self.budget:
                return
            # Coarse chains may check on their own processes, so that count would vary with those.
            self.count.n_evaluations += not self.is_coarse
            (value,), (failed,), *_ = self._solve_batch(self._solved_point, owner)
            if np.isfinite(value):
                return
        self._break_down(self._latest_failure if failed else "the log-likelihood was -inf")

    def _break_down(self, cause: str) -> None:
        with failing_together(self.grid.comm):
            raise ModelBreakdown(
                f"the {self.count.name} has begun to fail: after {self.n_evaluations:,} "
                f"evaluations it fails even at a parameter that it solved before ({cause}). Look "
                "for a full disk, a lack of memory, or a solver that keeps a bad state from an "
                "earlier solve."
            )

    def _solve_batch(self, points: Columns, owners: Array) -> tuple[Array, Array, Array, Array]:
        """Return the log-likelihoods, which failed, their seconds, and this group's gradients."""
        grid, report = self.grid, np.zeros((4, len(points)))
        rows, mine = grid.to_rows(points, owners), owners == grid.group
        with failing_together(grid.comm), self.timed("solves"):
            report[:, mine], gradients, causes = self._solve(rows)
        report[0] *= grid.leads_group
        del rows
        log_likelihood, unusable, ruled_out, costs = grid.sum(report)
        log_likelihood[unusable > 0] = -np.inf
        if (failed := (unusable > 0) & (ruled_out == 0)).any():
            failed[failed] = ~self._have_run_away(points[failed])
        if failed.any():
            row = np.argmax(failed)
            cause = causes.get(int(mine[:row].sum())) if mine[row] else None
            self._latest_failure = next(filter(None, grid.collect(cause)))
        self.ledger.after_batch()
        return log_likelihood, failed, costs, gradients

    def _have_run_away(self, points: Columns) -> Array:
        """Say which are so far out that a failure is the fault of our step, not of the model."""
        usual = self.prior_variance[0].sum()
        if self._solved_point is not None:
            usual += np.sum(self._solved_point**2)
        with np.errstate(over="ignore", invalid="ignore"):
            return ~(self.grid.dots(points, points) < _RUNAWAY**2 * self.grid.sum(usual))

    def curvature(self, point: Columns, directions: Columns) -> Columns:
        """Apply the model's Hessian at `point`. Each action counts as one evaluation."""
        where, owners = self.in_every_group(point), np.arange(len(directions)) % self.grid.n_groups
        with self.solving(len(directions)):
            rows = self.grid.to_rows(directions, owners)
            actions = self.problem.curvature(where, rows) if len(rows) else rows
        self.count.n_hessian_actions += len(directions)
        return self.grid.to_columns(actions, owners)

    def pulled_back(self, point: Columns, weights: Array) -> Columns:
        """Return the gradient of each row of `weights` times the residuals, an evaluation each."""
        where, owners = self.in_every_group(point), np.arange(len(weights)) % self.grid.n_groups
        with self.solving(len(weights)):
            rows = self.problem.pull_back(where, weights[owners == self.grid.group])
        return self.grid.to_columns(np.ascontiguousarray(rows), owners)

    def residuals(self, points: Columns) -> Array:
        """Return each point's, on every process. Each is an evaluation."""
        owners = np.arange(len(points)) % self.grid.n_groups
        rows = self.grid.to_rows(points, owners)
        with self.solving(len(points)):
            found = self.problem.residuals(rows + self.problem.prior.mean) if len(rows) else rows
        return np.array(self.grid.in_order(found, owners))

    @contextmanager
    def solving(self, n: int) -> Iterator[None]:
        """Count and time a batch of n evaluations that the groups share among themselves."""
        self.count.afford(n)
        with failing_together(self.grid.comm), self.timed("solves"):
            yield
        self.ledger.after_batch()
        self.count.n_evaluations += n
        self.grid.traffic["batches of solves"] += 1

    def in_every_group(self, point: Columns) -> Array:
        """Return a point as the problem takes it."""
        return self.grid.to_every_group(point[None])[0] + self.problem.prior.mean

    def first_guess(self) -> Columns:
        """Return the problem's guess at its MAP point, or else the prior's mean."""
        if (guess := self.problem.guess) is None:
            return np.zeros(self.grid.width)
        return self.grid.from_first_group(guess[None])[0] - self.prior_mean

    def _solve(self, rows: Array) -> tuple[Array, Array, dict[int, str]]:
        """Return a report on each row, the gradients, and what was wrong at the unusable rows.

        The report has the log-likelihood, whether the answer is unusable, whether that is as the
        likelihood is zero, and the seconds.
        """
        report, gradients, causes = np.zeros((4, len(rows))), np.zeros(rows.shape), {}
        size = _BATCH if self.problem.forward.batched else 1
        for first in range(0, len(rows), size):
            if self.problem.space.sum(self.ledger.must_stop()):
                break
            block, start = slice(first, first + size), time.perf_counter()
            forget_failures()
            values, gradients[block] = self.problem.evaluate(rows[block] + self.problem.prior.mean)
            report[0, block] = values
            # A batch's time tells no row from another, and its noise would change their rounding.
            report[3, block] = time.perf_counter() - start if size == 1 else 1.0
            sizes = np.abs(values) + np.abs(gradients[block]).max(axis=1, initial=0.0)
            for row in first + np.flatnonzero(~(sizes < _HUGE)):
                causes[int(row)] = cause_of_failure(report[0, row])
        for row in causes:
            report[:3, row] = 0.0, True, report[0, row] < -(_HUGE**0.5)
        return report, gradients, causes

    def draw(self, n: int | Array, purpose: str, *counters: int) -> Columns:
        """Return n prior draws, or those numbered n. They depend on the seed and the arguments."""
        numbers = n if isinstance(n, np.ndarray) else np.arange(n)
        owners = np.arange(len(numbers)) % self.grid.n_groups
        mine = numbers[owners == self.grid.group]
        streams = [random_stream(self.ledger.seed, purpose, *counters, int(i)) for i in mine]
        return self.grid.to_columns(self._in_blocks(self.problem.prior.draw, streams), owners)

    def random(self, purpose: str, *counters: int) -> np.random.Generator:
        """Return a stream that is the same on every process."""
        return random_stream(self.ledger.seed, purpose, *counters)

    def covariance(self, columns: Columns) -> Columns:
        return self.apply(self.problem.prior.covariance, columns)

    def precision(self, columns: Columns) -> Columns:
        return self.apply(self.problem.prior.precision, columns)

    @cached_property
    def prior_variance(self) -> Columns:
        """Two rows: the prior's pointwise variance, and its standard error."""
        if self._parent and self._parent.problem.prior is self.problem.prior:
            return self._parent.prior_variance
        with failing_together(self.grid.comm), self.timed("prior"):
            exact = self.problem.prior.exact_variance()
        if any(self.grid.collect(exact is None)):
            return estimate_prior_variance(self.grid, self.draw, self.covariance)
        return self.grid.from_first_group(np.array([exact, np.zeros_like(exact)]))

    def in_user_variables(self, points: Columns) -> Columns:
        """Add the prior mean, and apply the transform. Hyperparameters' entries become zero."""
        values, columns, problem = points + self.prior_mean, self.grid.columns, self.problem
        if hierarchy := hierarchy_of(problem):
            return self.apply(lambda rows: hierarchy.padded(problem.parameters(rows)), values)
        if (entrywise := problem.to_user.entrywise) is None:
            return values
        return entrywise.function(values, np.arange(columns.start, columns.stop))[0]

    def answers(
        self, quantities: Mapping[str, Any], points: Columns, sweep: int
    ) -> dict[str, Array]:
        """Evaluate quantities of interest at the points of one sweep of the chains."""
        values, functions, found = self.in_user_variables(points), self.ledger.functions, {}
        for name, quantity in quantities.items():
            if id(quantity) not in functions:
                functions[id(quantity)] = quantity, self.problem.forward.as_function(quantity)
            found[name] = map_over(
                self.grid, functions[id(quantity)][1], self.problem.space, values
            )
        return found

    def apply(self, operator: Callable[[Array], Array], columns: Columns) -> Columns:
        """Share a map of the problem's rows among the groups."""
        owners = np.arange(len(columns)) % self.grid.n_groups
        rows = self.grid.to_rows(columns, owners)
        return self.grid.to_columns(self._in_blocks(operator, rows), owners)

    def _in_blocks(self, operator: Callable[[Any], Array], items: Sequence[Any] | Array) -> Array:
        out = np.empty((len(items), len(self.problem.space.indices)))
        size = int(np.clip(_BLOCK_ENTRIES // self.grid.dimension, _FEWEST_ROWS, _MOST_ROWS))
        with failing_together(self.grid.comm), self.timed("prior"):
            for first in range(0, len(items), size):
                out[first : first + size] = operator(items[first : first + size])
        return out


def map_over(grid: Grid, function: Callable[[Any], Any], space: Space, values: Columns) -> Array:
    """Share the calls of `function` among the groups; return all its answers on every process."""
    if not callable(function):
        raise InputError(f"a {type(function).__name__} is not a function or a hIPPYlib QoI.")
    owners = np.arange(len(values)) % grid.n_groups
    rows = grid.to_rows(values, owners)
    with failing_together(grid.comm):
        answers = [space.to_array(function(space.wrap(row))) for row in rows]
    return np.array(grid.in_order(answers, owners))
