"""One sweep of the chains: a move within a component, then perhaps jumps to others.

A chain takes a component at random, by that component's share of the approximation's density where
the chain stands. Moves and jumps both keep the joint law of point and label, so the posterior is
sampled in its true proportions whatever masses the approximation gives (after Pompe, Holmes and
Łatuszyński, 2020).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...options import TRAJECTORY
from ..posterior import Ensemble
from ..subspace.approximation import Approximation
from ..subspace.mixture import draw_labels, weights_of
from .homes import Moved, Together
from .positions import Ends, Kernel, Move, MoveInfo, Positions, Visit, acceptance


@dataclass(frozen=True)
class Sweep:
    """What one transition of every chain showed."""

    labels: Array
    """The component that each chain moved in."""
    moves: MoveInfo
    jump_rate: float
    """The share of the first jumps that were accepted."""


def transition(
    home: Together,
    approximation: Approximation,
    ensemble: Ensemble,
    kernel: Kernel,
    step_sizes: Array,
    n_steps: int,
    sweep: int,
    visit: Visit = lambda *_: None,
    n_jumps: int = 1,
) -> tuple[Ends, Sweep]:
    """Move every chain once. `step_sizes` has one for each component."""
    posterior, chains, n = home.posterior, home.chains, len(ensemble)
    subspace, mixture = home.seeing(approximation).subspace, approximation.mixture
    random = posterior.random("sweep", sweep)

    def uniform() -> Array:
        """A chain gets the same numbers on whichever process it moves."""
        return random.random(n)[chains]

    def move(mine: Ensemble) -> Moved:
        w = subspace.project(posterior.grid, mine.points)
        labels = draw_labels(mixture.density(w)[1], uniform())
        start = Positions.of(posterior, subspace, mixture, mine, chains, labels, w)
        shortened = np.where(uniform() < TRAJECTORY.short_share, 0.1 ** uniform(), 1.0)
        sizes, noise = step_sizes[labels] * shortened, posterior.draw(chains, "velocity", sweep)
        end, info = kernel(start, Move(sizes, n_steps, noise, uniform()), visit)
        path = [labels]
        for _ in range(n_jumps):
            end = _jump(end, uniform(), uniform(), visit)
            path.append(end.labels)
        return Ends(end.ensemble, end.coefficients, end.gradients), np.transpose(path[:2]), info

    end, paths, info = home.moved(ensemble, move)
    labels, landed = paths.T
    n_proposed = np.sum(1 - jump_chances(weights_of(mixture.components))[labels])
    return end, Sweep(labels, info, min(np.sum(landed != labels) / max(n_proposed, 1.0), 1.0))


def jump_chances(weights: Array) -> Array:
    return weights + TRAJECTORY.min_jump_chance * (1 / len(weights) - weights)


def _jump(here: Positions, picks: Array, thresholds: Array, visit: Visit) -> Positions:
    """Propose for each chain the point with the same straightened coordinates in some component."""
    chances = jump_chances(weights := weights_of(here.mixture.components))
    goals = draw_labels(chances[:, None], picks)
    if len(rows := np.flatnonzero(goals != here.labels)) == 0:
        return here
    start = here[rows]
    aimed = replace(start, labels=goals[rows])
    with np.errstate(all="ignore"):
        w = aimed.coefficients_at(start.straightened)
        points = start.ensemble.points + here.subspace.lift(w - start.coefficients)
    end = aimed.moved_to(points, w, start.straightened)
    rarity = np.log(chances / np.maximum(weights, 1e-300))
    with np.errstate(all="ignore"):
        error = start.log_weights - rarity[start.labels] - end.log_weights + rarity[end.labels]
    rates = acceptance(np.where(np.isnan(error), np.inf, error))
    # Jumps to and from a component balance, so these weights have no bias. They replace a chain's
    # rare stay there by the many proposals, each of which counts as much as it might be accepted.
    rare = np.maximum(rarity[start.labels], rarity[end.labels]) > np.log(2)
    if len(counted := np.flatnonzero(rare & (rates > 0))):
        visit(end[counted], rates[counted])
        visit(start[counted], -rates[counted])
    accepted = np.flatnonzero(thresholds[rows] < rates)
    return here.with_rows(rows[accepted], end[accepted])
