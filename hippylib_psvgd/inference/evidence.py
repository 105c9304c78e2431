"""The evidence, by bridge sampling between the posterior and its approximation."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ..common import Array, Columns
from .estimate.draws import Draws, split_trace
from .estimate.groups import group_means, regress
from .posterior import Ensemble, Posterior
from .subspace.approximation import Approximation
from .subspace.mixture import weights_of

_EFFECTIVE_SHARE = 0.5
"""Of the chains' kept draws. It only balances the two ends; the error comes from the chains."""


@dataclass
class Bridge:
    """Log-weights, log(prior x likelihood / approximation), at draws from either end."""

    posterior: Posterior
    approximation: Approximation
    solved: Ensemble
    """One point of the run, by which to tell whether the model is still the same."""
    at_approximation: Array = field(default_factory=lambda: np.zeros(0))
    at_posterior: Array | None = None
    """(sweeps, chains)."""
    shift: tuple[float, float] = (0.0, 0.0)
    """A further term of the log-evidence, and its standard error."""

    def is_current(self) -> bool:
        again = self.posterior.evaluate(self.solved.points, precondition=False)
        return bool(np.isclose(again.log_likelihood, self.solved.log_likelihood, rtol=1e-7)[0])

    def weigh(self, draws: Draws, origin: Columns) -> None:
        """Add the posterior's end, which takes no solve."""
        densities = [self._log_density(each + origin) for each in draws.kept_points()]
        self.at_posterior = split_trace(draws.trace_of_points())[0] - densities

    def extend(self, n: int) -> None:
        """Solve at n more draws from the approximation."""
        posterior, done = self.posterior, len(self.at_approximation)
        weights = weights_of(self.approximation.components)
        labels = posterior.random("evidence", done).choice(len(weights), n, p=weights)
        points = self.approximation.draws(
            posterior.grid, posterior.draw(n, "evidence", done), labels
        )
        log_likelihoods = posterior.evaluate(points, precondition=False).log_likelihood
        more = log_likelihoods - self._log_density(points)
        self.at_approximation = np.append(self.at_approximation, more)

    def _log_density(self, points: Columns) -> Array:
        coefficients = self.approximation.subspace.project(self.posterior.grid, points)
        return self.approximation.log_density(coefficients) - self.approximation.log_mass()

    def estimate(self) -> tuple[float, float] | None:
        """Return the log-evidence and its standard error; None if the two ends do not meet."""
        if np.isfinite(self.at_approximation).sum() < 2:
            return None
        if self.at_posterior is None:
            mean = logsumexp(self.at_approximation) - np.log(len(self.at_approximation))
            error = _relative_error(np.exp(self.at_approximation - mean)[None])
        else:
            mean, error = _bridged(self.at_approximation, self.at_posterior)
        # However well the weights agree, a region with this much of the mass may have gone unseen.
        unseen = 1 / max(len(self.at_approximation), np.size(self.at_posterior))  # type: ignore[arg-type]
        return float(mean + self.shift[0]), float(np.linalg.norm([error, unseen, self.shift[1]]))


def _bridged(at_approximation: Array, at_posterior: Array) -> tuple[float, float]:
    ratio = _EFFECTIVE_SHARE * at_posterior.size / len(at_approximation)

    def terms(log_evidence: float) -> tuple[Array, Array]:
        level = log_evidence - np.log(ratio)
        return expit(at_approximation[None] - level), ratio * expit(level - at_posterior)

    def imbalance(log_evidence: float) -> float:
        first, second = terms(log_evidence)
        return float(first.mean() - second.mean())

    finite = np.append(at_approximation[np.isfinite(at_approximation)], at_posterior)
    mean = brentq(imbalance, finite.min() - 50, finite.max() + 50, maxiter=1000)
    return mean, float(np.linalg.norm([_relative_error(each) for each in terms(mean)]))


def _relative_error(values: Array) -> float:
    mean, noise = regress(*group_means(values))
    return float(np.linalg.norm(noise) / max(float(mean), 1e-300))
