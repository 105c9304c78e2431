"""Projected Stein transport with an affine kernel, under adaptive tempering.

The kernel 1 + y·y' moves all particles by one affine map, whose fixed point has the posterior's
mean and covariance if that is Gaussian. Unlike a Gaussian kernel's, its reach does not fade with
the rank.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Array, Columns, symmetric_power
from ..posterior import Ensemble, Posterior
from ..state import MOST_GRADIENTS, Outcome, Report, Settings, State, mean_misfit, snapshot
from ..subspace.gaussian import covariance
from ..subspace.informed import informed_subspace
from .judging import searched_around

_STIFFEST = 30.0
"""Tempering holds the scores' largest variance to this, where the ensemble's own is 1."""
_SLOWEST_TEMPERING = 1.3
_MEAN_RATE, _SHAPE_RATE = 0.6, 0.4
_MOST_ITERATIONS = 100
_NEAR, _ARRIVED = 0.05, 0.005
"""Steps, in standard deviations, at which chains take over, or transport alone ends."""


@dataclass(frozen=True)
class Transport(State):
    ensemble: Ensemble
    power: float = 0.0
    """The likelihood's exponent."""
    iteration: int = 0
    smallest_step: float = np.inf
    n_stalled: int = 0
    rate: float = 1.0
    last_move: Columns | None = None
    """Before the rate was applied."""

    def step(self, posterior: Posterior, settings: Settings) -> tuple[State, Report]:
        """Take a step of the method "transport"."""
        state, report = self.advanced(posterior, settings)
        if not state._has_settled(settings, _ARRIVED, patience=4):
            return state, report
        return searched_around(posterior, settings, state, state.ensemble, report)

    def is_near(self, settings: Settings) -> bool:
        """Say whether chains could take over."""
        return self._has_settled(settings, _NEAR, patience=2)

    def advanced(self, posterior: Posterior, settings: Settings) -> tuple[Transport, Report]:
        grid, ensemble, few = posterior.grid, self.ensemble, self.ensemble[:MOST_GRADIENTS]
        with posterior.timed("subspace"):
            subspace = informed_subspace(
                posterior, few.gradients, few.preconditioned, settings.rank_tolerance, len(few) // 3
            )
        with posterior.timed("kernel"):
            coefficients = subspace.project(grid, ensemble.points)
            gradients = subspace.project_gradients(grid, ensemble.gradients)
            width = covariance(coefficients)
            colour = symmetric_power(width, 0.5)
            whiten = symmetric_power(width, -0.5)
            whitened = (coefficients - coefficients.mean(axis=0)) @ whiten
            power = self._next_power(gradients @ colour, coefficients @ colour)
            move = affine_stein_move(whitened, (power * gradients - coefficients) @ colour)
        with posterior.timed("update"):
            rate = self.rate
            if self.last_move is not None:
                rate = _damped(rate, subspace.project(grid, self.last_move) @ whiten, move)
            full_move = subspace.lift(move @ colour)
            points = ensemble.points + rate * full_move
        moved = posterior.evaluate(points)
        moved.overwrite(moved.failed, ensemble[moved.failed])

        # In the ensemble's own standard deviations, over the directions that move most.
        step = float(np.sqrt(np.linalg.eigvalsh(move.T @ move / len(move))[-5:].sum() / 5))
        smallest, n_stalled = np.inf, 0
        if power == 1:
            smallest = min(step, self.smallest_step)
            gain = mean_misfit(ensemble) - mean_misfit(moved)
            improving = step < 0.9 * self.smallest_step or gain > 0.1 * moved.log_likelihood.std()
            n_stalled = 0 if improving else self.n_stalled + 1
        state = Transport(moved, power, self.iteration + 1, smallest, n_stalled, rate, full_move)
        report = {
            "phase": "transport",
            "misfit": mean_misfit(moved),
            "step_norm": step,
            "power": power,
            "rank": subspace.rank,
            "eigenvalues": subspace.eigenvalues[: subspace.rank + 1].tolist(),
            "remaining": max(25 - state.iteration, 3) * len(moved),
        }
        return state, report

    def _next_power(self, gradients: Array, prior_pull: Array) -> float:
        """Raise the power as far as keeps the tempered posterior within the ensemble's reach."""
        power, least = 1.0, max(_SLOWEST_TEMPERING * self.power, 1e-30)
        while power > least and gradients.size:
            scores = _clipped(power * gradients - prior_pull)
            stiffness = np.linalg.eigvalsh(covariance(scores))[-1]
            if stiffness <= _STIFFEST:
                break
            power *= min(0.9, np.sqrt(_STIFFEST / stiffness))
        return float(min(max(power, least), 1.0))

    def _has_settled(self, settings: Settings, enough: float, patience: int) -> bool:
        arrived = self.power == 1 and (self.smallest_step < enough or self.n_stalled >= patience)
        return arrived or self.iteration >= min(settings.max_iterations, _MOST_ITERATIONS)

    def particles(self) -> Columns:
        return self.ensemble.points

    def conclude(self, posterior: Posterior, settings: Settings) -> Outcome:
        outcome = snapshot(posterior, settings, self.ensemble)
        if self.power < 1:
            outcome.problems.append(
                f"The transport ended with the likelihood tempered to the power {self.power:.2g}, "
                "short of the posterior. Allow more evaluations and iterations."
            )
        elif settings.method == "transport" and self.smallest_step > _NEAR:
            outcome.problems.append(
                f"The transport did not settle: steps stayed above {self.smallest_step:.2g} "
                "standard deviations. It needs more evaluations or, for a posterior far from "
                'Gaussian, method="auto".'
            )
        return outcome


def affine_stein_move(whitened: Array, scores: Array) -> Array:
    """Return the preconditioned Stein step for the kernel 1 + y·y'; both arguments are (N, r)."""
    scores = _clipped(scores)
    shape_residual = whitened.T @ scores / len(scores) + np.eye(scores.shape[1])
    # For a Gaussian, the root of the scores' covariance is the Hessian in these coordinates.
    stiffness, axes = np.linalg.eigh(covariance(scores))
    preconditioner = (axes / np.sqrt(np.maximum(stiffness, 1.0))) @ axes.T
    shift = scores.mean(axis=0) @ preconditioner
    # The fit holds only where there are particles, so the mean moves at most one ensemble radius.
    shift /= max(1.0, np.linalg.norm(shift) / np.sqrt(4.0 + len(shift)))
    return _MEAN_RATE * shift + _SHAPE_RATE * whitened @ shape_residual @ preconditioner


def _damped(rate: float, last_move: Array, move: Array) -> float:
    """Slow down if this move undoes the last, as on a curved posterior; else regain speed."""
    overlap = np.sum(last_move * move) / max(np.sum(last_move**2), 1e-300)
    return float(rate / min(1 - overlap, 3.0) if overlap < 0 else min(1.2 * rate, 1.0))


def _clipped(scores: Array) -> Array:
    """Shorten the few scores that are far beyond the rest, lest one straggler steer all."""
    centre = np.median(scores, axis=0)
    lengths = np.linalg.norm(scores - centre, axis=1, keepdims=True) + 1e-300
    return centre + (scores - centre) * np.minimum(1.0, 3 * np.quantile(lengths, 0.75) / lengths)
