"""Learn the approximation, the step sizes and the trajectories' lengths from the chains' sweeps.

This goes on while the chains sample, by ever smaller and rarer changes (Roberts and Rosenthal,
2007). Each sweep is exact for the tuning that it starts with.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...options import STOPPING, TRAJECTORY, TUNING
from ..posterior import Posterior
from ..subspace.approximation import Approximation
from ..subspace.fitting import refitted, reshaped, shared_out, spreads
from ..subspace.mixture import Component, weights_of
from ..subspace.pool import Pool, SharedPool
from .transition import Sweep

QUARTER_TURN = np.pi / 2
MOST_STEPS = 256
_POOL_ENTRIES = 2**19
"""The pool has about this many coefficients, in 512 to 4,096 draws."""
_FIRST_SHAPE, _SHAPE_INTERVAL = 384, 1.6
"""The mixture is reshaped once the pool has had so many draws, and then at growing intervals."""


@dataclass(frozen=True)
class Tuning:
    approximation: Approximation
    step_sizes: Array
    """Like the lengths, one for each component."""
    lengths: Array
    spreads: Array
    """The most by which the draws are wider than each component."""
    pool: Pool | None = None
    n_pooled: int = 0
    next_shape: float = _FIRST_SHAPE
    jump_rate: float = 0.0
    """The share of the jumps between components that are accepted."""

    @classmethod
    def of(cls, approximation: Approximation) -> Tuning:
        ones = np.ones(len(approximation.components))
        return cls(approximation, TRAJECTORY.length / 3 * ones, TRAJECTORY.length * ones, ones)

    @property
    def n_steps(self) -> int:
        """All chains take as many steps, so that every batch of solves is full."""
        steps = weights_of(self.approximation.components) @ (self.lengths / self.step_sizes)
        return int(np.clip(np.ceil(steps - 0.25), 1, MOST_STEPS))

    def n_jumps(self, n_steps: int) -> int:
        """Return how many jumps follow a trajectory. They shorten a chain's stays in a tail."""
        return max(round(n_steps * min(self.jump_rate / TUNING.full_jump_rate, 1.0)), 1)

    def trajectory(self, random: np.random.Generator) -> tuple[Array, int]:
        """Return the step sizes and the number of steps for one sweep."""
        n_steps = self.n_steps
        sizes = np.minimum(self.step_sizes, self.lengths / n_steps)
        if n_steps * sizes.max() > 1.5 * QUARTER_TURN:  # Half a turn would only flip a sign.
            n_steps = max(round(n_steps * random.uniform(0.5, 1.5)), 1)
        return sizes, n_steps

    def with_steps_tuned(
        self, sweep: Sweep, gain: float, target: float | None = None, may_grow: bool = True
    ) -> Tuning:
        """Move the steps until rejections and divergences together use up their allowances."""
        moves, size = sweep.moves, len(self.step_sizes)
        target = target or TUNING.rejections

        def means(values: Array) -> Array:
            counts = np.bincount(sweep.labels, minlength=size)
            return np.bincount(sweep.labels, values, size) / np.maximum(counts, 16)

        used = (1 - moves.integration_rate) / target + moves.diverged / STOPPING.max_divergent_share
        spare = means(1 - used).clip(-1.5, None if may_grow else 0.0)
        sizes = self.step_sizes * np.exp(0.5 * gain * spare)
        lengths = self.lengths * np.exp(2 * gain * means(TUNING.max_walled_share - moves.blocked))
        lengths = np.minimum(lengths, TRAJECTORY.length * self.spreads)
        sizes = np.minimum(sizes, lengths).clip(max=QUARTER_TURN)
        jump_rate = self.jump_rate + gain * (sweep.jump_rate - self.jump_rate)
        return replace(self, step_sizes=sizes, lengths=lengths, jump_rate=jump_rate)

    def with_draws(self, sweep: Sweep) -> Tuning:
        """Pool up to four points of each trajectory. The earliest third has not arrived yet."""
        passed = sweep.moves.passed[::-1]
        passed = passed[:: -(-len(passed) // 4)]
        n_new = sum(map(len, passed))
        room = np.clip(_POOL_ENTRIES // max(self.approximation.subspace.rank, 1), 512, 4096)
        pool = passed[0].followed_by(*passed[1:], *filter(None, [self.pool]))
        kept = min(max(n_new, 2 * (self.n_pooled + n_new) // 3), room)
        return replace(self, pool=pool[:kept], n_pooled=self.n_pooled + min(n_new, room))

    @property
    def is_due(self) -> bool:
        return self.pool is not None and self.n_pooled >= self.next_shape

    def refitted(self, posterior: Posterior, may_split: bool) -> Tuning:
        """Fit the components to the pool; and choose their shapes anew, if that is due."""
        assert self.pool is not None
        pool, old = SharedPool.of(posterior.grid, self.pool), self.approximation
        random = posterior.random("fit", self.n_pooled)
        with posterior.timed("subspace"), np.errstate(all="ignore"):
            parts = [[each] for each in old.components]
            if self.is_due:
                parts = reshaped(old.components, old.modes, pool, random, may_split)
            components = [each for part in parts for each in part]
            components = refitted(components, pools := shared_out(components, pool, random))
            wider = posterior.grid.from_first(spreads(components, pools))
        sizes = [*map(len, parts)]
        tuning = self.with_components(components, np.repeat(np.arange(len(sizes)), sizes))
        next_shape = _SHAPE_INTERVAL * self.n_pooled if self.is_due else self.next_shape
        return replace(tuning, spreads=wider, next_shape=next_shape)

    def with_tails(self, components: list[Component]) -> Tuning:
        """Take components that begin with the present ones. The rest get the shortest steps."""
        n = len(self.step_sizes)
        parents = np.r_[np.arange(n), np.full(len(components) - n, np.argmin(self.step_sizes))]
        return self.with_components(components, parents)

    def with_components(self, components: list[Component], parents: Array) -> Tuning:
        """Return the tuning of other components, which inherit the steps of their `parents`."""
        return replace(
            self,
            approximation=replace(self.approximation, components=components),
            step_sizes=self.step_sizes[parents],
            lengths=self.lengths[parents],
            spreads=self.spreads[parents],
        )
