"""A target spread over the grid of processes: the only view of a model that the methods have.

Points are deviations from the prior mean, as columns. Every method here is collective.
"""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, Columns, InputError, random_stream
from ..model.failures import cause_of_failure, forget_failures
from ..model.protocol import Target
from ..model.space import Space
from ..parallel import Comm, Grid, failing_together
from .prior_variance import estimate_prior_variance

_BLOCK = 8
"""Rows given to the prior at once: enough for its blocked solves, and few enough for the cache."""
_BATCH = 256
_ATTEMPTS_AT_A_SOLVED_POINT = 8
"""So many failures in a row are no chance, even for a solver that fails at random."""
_HUGE = 1e100
"""Values so large that their squares may overflow are as useless as NaN."""
_RUNAWAY = 10.0
"""In prior deviations, as a root mean square over the entries."""
MOST_DIRECTIONS = 4096
"""Every process holds a few square matrices of the subspace's size: 134 MB each at this one."""


@dataclass(frozen=True)
class Ensemble:
    """Points with what a solve tells of each.

    One that the model rules out has a log-likelihood of -inf, and so has one whose solve failed:
    no method may move to either. `Posterior.n_failures` counts the second kind alone.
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


class OutOfEvaluations(Exception):
    """The next solves would exceed the budget. Raised on every process."""


class ModelBreakdown(RuntimeError):
    """The model fails where it has worked before. Raised on every process."""


class Posterior:
    name = "model"
    _counts_checks = True

    def __init__(self, target: Target, comm: Comm, seed: int = 0, budget: float = np.inf) -> None:
        self.target, self.seed, self.budget = target, seed, budget
        self.grid = Grid(comm, target.space.mesh_comm, target.space.indices, target.space.dimension)
        self.prior_mean = self.grid.from_first_group(target.prior.mean[None])[0]
        self.n_evaluations = self.n_failures = self.n_hessian_actions = 0
        self.first_failure: str | None = None
        """The cause of the first failed solve."""
        self._latest_failure = ""
        self.most_directions = MOST_DIRECTIONS
        """The largest subspace dimension that the memory allows."""
        self.seconds: defaultdict[str, float] = defaultdict(float)
        self.must_stop: Callable[[], bool] = lambda: False
        """Asked between solves. If it is true, `after_batch` must raise on every process."""
        self.after_batch: Callable[[], None] = lambda: None
        self.state_is_whole = True
        self._costs: dict[int, float] = {}
        self._solved_point: Columns | None = None
        self._functions: dict[int, tuple[Any, Callable[[Any], Any]]] = {}
        self.levels: Any = None
        """The coarse levels that a method may use, if there are any."""
        self.n_coarse_evaluations = 0
        """Of all those levels together."""
        self.alone: Posterior | None = None
        """The same on this process alone, if chains are to stay on their processes."""

    @property
    def changes_variables(self) -> bool:
        return self.target.to_user is not None or self.target.rows_to_user is not None

    def changing_state_in_place(self) -> None:
        """Declare that the last state cannot be saved until the present step has ended."""
        self.state_is_whole = False

    @contextmanager
    def timed(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[name] += time.perf_counter() - start

    def evaluate(
        self, points: Columns, labels: Array | None = None, precondition: bool = True
    ) -> Ensemble:
        """Solve at each point. `labels` name the particles, whose last costs balance the load."""
        grid, n = self.grid, len(points)
        self._afford(n)
        names = range(n) if labels is None else labels.tolist()
        usual = np.mean(list(self._costs.values()) or [1.0])
        owners = grid.assign(np.array([self._costs.get(name, usual) for name in names]))
        log_likelihood, failed, costs, gradients = self._solve_batch(points, owners)
        self._costs.update(zip(names, costs, strict=True))
        self.n_evaluations += n
        grid.traffic["batches of solves"] += 1
        if failed.any():
            self.n_failures += int(failed.sum())
            self.first_failure = self.first_failure or self._latest_failure
        unusable = np.isneginf(log_likelihood)
        gradients[unusable[owners == grid.group]] = 0.0
        self._remember_best(points, log_likelihood)
        if unusable[-1:].any():  # A model that has broken down fails at the last row too.
            self._check_for_breakdown(owners[-1:])
        preconditioned = (
            self._in_blocks(self.target.prior.covariance, gradients) if precondition else None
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
            self.n_evaluations += self._counts_checks
            (value,), (failed,), *_ = self._solve_batch(self._solved_point, owner)
            if np.isfinite(value):
                return
        self._break_down(self._latest_failure if failed else "the log-likelihood was -inf")

    def _break_down(self, cause: str) -> None:
        with failing_together(self.grid.comm):
            raise ModelBreakdown(
                f"the {self.name} has begun to fail: after {self.n_evaluations:,} evaluations it "
                f"fails even at a parameter that it solved before ({cause}). Look for a full "
                "disk, a lack of memory, or a solver that keeps a bad state from an earlier solve."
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
        self.after_batch()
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
            actions = self.target.likelihood.curvature(where, rows) if len(rows) else rows
        self.n_hessian_actions += len(directions)
        return self.grid.to_columns(actions, owners)

    def pulled_back(
        self, pull_back: Callable[[Array, Array], Array], where: Array, weights: Array
    ) -> Columns:
        """Share the rows of `weights` on the residuals among the groups; each is an evaluation."""
        owners = np.arange(len(weights)) % self.grid.n_groups
        with self.solving(len(weights)):
            rows = pull_back(where, weights[owners == self.grid.group])
        return self.grid.to_columns(np.ascontiguousarray(rows), owners)

    @contextmanager
    def solving(self, n: int) -> Iterator[None]:
        """Count and time a batch of n evaluations that the groups share among themselves."""
        self._afford(n)
        with failing_together(self.grid.comm), self.timed("solves"):
            yield
        self.after_batch()
        self.n_evaluations += n
        self.grid.traffic["batches of solves"] += 1

    def in_every_group(self, point: Columns) -> Array:
        """Return a point as the target takes it."""
        return self.grid.to_every_group(point[None])[0] + self.target.prior.mean

    def first_guess(self) -> Columns:
        """Return the target's guess at its MAP point, or else the prior's mean."""
        if (guess := self.target.guess) is None:
            return np.zeros(self.grid.width)
        return self.grid.from_first_group(guess[None])[0] - self.prior_mean

    def charge(self, n: int) -> None:
        """Count solves that the target makes on its own account."""
        self._afford(n)
        self.n_evaluations += n

    def _afford(self, n: int) -> None:
        if self.n_evaluations + n > self.budget:
            raise OutOfEvaluations

    def _solve(self, rows: Array) -> tuple[Array, Array, dict[int, str]]:
        """Return a report on each row, the gradients, and what was wrong at the unusable rows.

        The report has the log-likelihood, whether the answer is unusable, whether that is as the
        likelihood is zero, and the seconds.
        """
        report, gradients, causes = np.zeros((4, len(rows))), np.zeros(rows.shape), {}
        size = _BATCH if self.target.likelihood.batched else 1
        for first in range(0, len(rows), size):
            if self.target.space.sum(self.must_stop()):
                break
            block, start = slice(first, first + size), time.perf_counter()
            forget_failures()
            values, gradients[block] = self.target.evaluate(rows[block] + self.target.prior.mean)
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
        streams = [random_stream(self.seed, purpose, *counters, int(i)) for i in mine]
        return self.grid.to_columns(self._in_blocks(self.target.prior.draw, streams), owners)

    def random(self, purpose: str, *counters: int) -> np.random.Generator:
        """Return a stream that is the same on every process."""
        return random_stream(self.seed, purpose, *counters)

    def covariance(self, columns: Columns) -> Columns:
        return self.apply(self.target.prior.covariance, columns)

    def precision(self, columns: Columns) -> Columns:
        return self.apply(self.target.prior.precision, columns)

    @cached_property
    def prior_variance(self) -> Columns:
        """Two rows: the prior's pointwise variance, and its standard error."""
        with failing_together(self.grid.comm), self.timed("prior"):
            exact = self.target.prior.exact_variance()
        if any(self.grid.collect(exact is None)):
            return estimate_prior_variance(self.grid, self.draw, self.covariance)
        return self.grid.from_first_group(np.array([exact, np.zeros_like(exact)]))

    def in_user_variables(self, points: Columns) -> Columns:
        """Add the prior mean, and undo any change of variables."""
        values, columns = points + self.prior_mean, self.grid.columns
        if self.target.rows_to_user is not None:
            return self.apply(self.target.rows_to_user, values)
        if self.target.to_user is None:
            return values
        return self.target.to_user(values, np.arange(columns.start, columns.stop))

    def map(self, quantity: Any, values: Columns) -> Array:
        """Evaluate a quantity of interest at each of `values`, in the user's variables."""
        if id(quantity) not in self._functions:  # Making one may compile and check solves.
            self._functions[id(quantity)] = quantity, self.target.as_function(quantity)
        return map_over(self.grid, self._functions[id(quantity)][1], self.target.space, values)

    def apply(self, operator: Callable[[Array], Array], columns: Columns) -> Columns:
        """Share a map of the target's rows among the groups."""
        owners = np.arange(len(columns)) % self.grid.n_groups
        rows = self.grid.to_rows(columns, owners)
        return self.grid.to_columns(self._in_blocks(operator, rows), owners)

    def _in_blocks(self, operator: Callable[[Any], Array], items: Sequence[Any] | Array) -> Array:
        out = np.empty((len(items), len(self.target.space.indices)))
        with failing_together(self.grid.comm), self.timed("prior"):
            for first in range(0, len(items), _BLOCK):
                out[first : first + _BLOCK] = operator(items[first : first + _BLOCK])
        return out


class Companion(Posterior):
    """The posterior of another target, which shares the `fine` one's clocks, signals and count."""

    _count = "n_evaluations"

    def __init__(self, fine: Posterior, target: Target, budget: float) -> None:
        self._fine, spent = fine, getattr(fine, self._count)
        super().__init__(target, fine.grid.comm, fine.seed, budget)
        self.n_evaluations, self.most_directions = spent, fine.most_directions
        self.seconds, self._functions = fine.seconds, fine._functions
        self.grid.traffic = fine.grid.traffic
        self.must_stop, self.after_batch = lambda: fine.must_stop(), lambda: fine.after_batch()

    @property
    def n_evaluations(self) -> int:
        return int(getattr(self._fine, self._count))

    @n_evaluations.setter
    def n_evaluations(self, count: int) -> None:
        setattr(self._fine, self._count, count)

    @cached_property
    def prior_variance(self) -> Columns:
        is_shared = self.target.prior is self._fine.target.prior
        return self._fine.prior_variance if is_shared else super().prior_variance

    def changing_state_in_place(self) -> None:
        self._fine.changing_state_in_place()


class CoarsePosterior(Companion):
    """The posterior under a stand-in, whose evaluations count apart from the model's."""

    name, _count = "coarse model", "n_coarse_evaluations"
    # Chains that stay on their processes check there, so a count would vary with the processes.
    _counts_checks = False

    def keep_chains_at_home(self) -> None:
        """For short vectors, of which every process can hold a subspace's basis."""
        if self.grid.n_groups == self.grid.size > 1:
            self.alone = alone = Posterior(self.target, None, self.seed)
            alone.name, alone._counts_checks = self.name, False
            alone.seconds, alone.must_stop = self.seconds, self.must_stop


def map_over(grid: Grid, function: Callable[[Any], Any], space: Space, values: Columns) -> Array:
    """Share the calls of `function` among the groups; return all its answers on every process."""
    if not callable(function):
        raise InputError(f"a {type(function).__name__} is not a function or a hIPPYlib QoI.")
    owners = np.arange(len(values)) % grid.n_groups
    rows = grid.to_rows(values, owners)
    with failing_together(grid.comm):
        answers = [space.to_array(function(space.wrap(row))) for row in rows]
    return np.array(grid.in_order(answers, owners))
