"""One Metropolis-corrected Hamiltonian move, split around the approximation.

In a component's straightened coordinates, and outside the subspace, the approximation's flow is a
rotation, which is exact. So only the posterior's departure from it costs acceptance, and that does
not grow with the mesh (Beskos, Pinski, Sanz-Serna and Stuart, 2011). The posterior is invariant in
all dimensions, however poor the approximation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Array, Columns
from ...options import TRAJECTORY
from ..gradient_checks import unexplained_rise
from .positions import Move, MoveInfo, Positions, Visit, acceptance

_JUMP = 10.0
"""An energy error this many times what the gradients account for is a jump in the density."""


@dataclass(frozen=True)
class _Velocity:
    straightened: Array
    """In the subspace."""
    outer: Columns
    """Its part outside the subspace is the velocity there. The rest is carried, to spare a lift."""
    carried: Array
    """The coefficients of that rest."""

    def __getitem__(self, rows: Array) -> _Velocity:
        return _Velocity(self.straightened[rows], self.outer[rows], self.carried[rows])


def hmc_step(start: Positions, move: Move, visit: Visit) -> tuple[Positions, MoveInfo]:
    """Propose along a Hamiltonian trajectory, then accept or reject each chain (Neal, 2011).

    Every point of the trajectory is a valid proposal, so each is visited, weighted by its
    acceptance rate; the start takes the rest (Nishimura and Dunson, 2020).
    """
    n, here, limit = len(start), start, TRAJECTORY.max_energy_error
    white = start.subspace.project(start.posterior.grid, move.noise)
    velocity = _Velocity(white, move.noise, white)
    energy, explained, lowest, highest = np.zeros((4, n))
    alive, start_weights, walled, passed = np.arange(n), np.ones(n), np.zeros(n, bool), []
    for _ in range(move.n_steps):
        before = here
        here, velocity, change, last_kick = _leapfrog(here, velocity, move.step_sizes[alive])
        with np.errstate(all="ignore"):
            smooth = change + unexplained_rise(here.posterior, before.ensemble, here.ensemble)
            # An unstable step ends in a violent kick. At a wall, the gradient shows nothing amiss.
            walled[alive] = change > _JUMP * (np.abs(smooth) + np.abs(last_kick) + 1)
            walled[alive] |= here.ensemble.failed
            energy[alive] += np.where(np.isnan(change), np.inf, change)
            explained[alive] += np.where(here.ensemble.failed, 0.0, smooth)
        lowest, highest = np.minimum(lowest, energy), np.maximum(highest, energy)
        if not (going := (highest - lowest)[alive] < limit).all():
            alive, here, velocity = alive[going], here[going], velocity[going]
        rates = acceptance(energy[alive])
        accepted = move.thresholds[alive] < rates
        passed.append(start.pool_with(alive[accepted], here.pool()[accepted]))
        if len(alive) == 0:
            break
        visit(here, rates / move.n_steps)
        start_weights[alive] -= rates / move.n_steps
    visit(start, start_weights)
    passed += passed[-1:] * (move.n_steps - len(passed))

    acceptance_rate, lost = np.zeros(n), ~(highest - lowest < limit)
    acceptance_rate[alive] = rates
    blocked = lost & walled & (np.abs(explained) < limit / _JUMP)
    jumped = np.where(lost, blocked, np.abs(energy) > _JUMP * np.abs(explained))
    error = np.where(jumped, explained, np.where(lost, np.inf, energy))
    info = MoveInfo(acceptance_rate, acceptance(error), lost & ~blocked, blocked, passed)
    return start.with_rows(alive[accepted], here[accepted]), info


def _leapfrog(
    here: Positions, velocity: _Velocity, sizes: Array
) -> tuple[Positions, _Velocity, Array, Array]:
    """Kick, rotate and kick. Also return the change in energy, and the last kick's part in it."""
    posterior, cos, sin = here.posterior, np.cos(sizes)[:, None], np.sin(sizes)[:, None]
    with posterior.timed("update"), np.errstate(all="ignore"):
        velocity, first_kick = _kick(here, velocity, sizes / 2)
        points, w, xi = here.ensemble.points, here.coefficients, here.straightened
        new_w = here.coefficients_at(new_xi := cos * xi + sin * velocity.straightened)
        new_points = cos * points + sin * velocity.outer
        new_points += here.subspace.lift(new_w - cos * w - sin * velocity.carried)
        velocity = _Velocity(
            cos * velocity.straightened - sin * xi,
            cos * velocity.outer - sin * points,
            cos * velocity.carried - sin * w,
        )
    there = here.moved_to(new_points, new_w, new_xi)
    with posterior.timed("update"), np.errstate(all="ignore"):
        velocity, last_kick = _kick(there, velocity, sizes / 2)
        change = first_kick + last_kick - there.log_weights + here.log_weights
    return there, velocity, change, last_kick


def _kick(here: Positions, velocity: _Velocity, lengths: Array) -> tuple[_Velocity, Array]:
    """Apply the force that the approximation lacks; also return the change in kinetic energy."""
    after = _Velocity(
        velocity.straightened + lengths[:, None] * here.force,
        velocity.outer + lengths[:, None] * here.ensemble.preconditioned,
        velocity.carried + lengths[:, None] * here.gradients,
    )
    power = here.posterior.grid.dots(here.ensemble.gradients, velocity.outer + after.outer)
    power -= np.sum(here.gradients * (velocity.carried + after.carried), axis=1)
    power += np.sum(here.force * (velocity.straightened + after.straightened), axis=1)
    return after, lengths * power / 2
