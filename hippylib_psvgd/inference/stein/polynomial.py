"""Stein steps with an affine kernel, composed into one transport map of the prior.

The kernel 1 + y·y' has any Gaussian as its fixed point (Liu and Wang, 2018), and its reach does not
fade with the rank. Taken in coordinates that a quadratic shear has straightened, it follows a
curved ridge too. Each iteration sends new prior draws through the map: particles that were kept
would be overfitted, and their frozen complement would keep its sampling error.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ...common import Array, Columns, remark, symmetric_power
from ...options import LEVELS, STEIN
from ...parallel import Grid
from ..estimate.moments import estimate_moments
from ..estimate.sums import Sums, Tally
from ..posterior import Ensemble, Posterior
from ..state import MOST_GRADIENTS, Outcome, Report, Settings, gaussian_of, snapshot
from ..subspace.approximation import Approximation
from ..subspace.fitting import FEWEST_DRAWS, with_new_shear
from ..subspace.gaussian import Gaussian, covariance
from ..subspace.informed import Subspace, dense_eigenpairs, eigensolver_for, informed_subspace
from ..subspace.mixture import Component
from ..subspace.pool import Pool, SharedPool

_QUARTILES_APART = 1.349
"""In a Gaussian's standard deviations."""
_ERROR_OF_A_MEDIAN = np.sqrt(np.pi / 2) / _QUARTILES_APART
"""Of n Gaussian draws, in interquartile ranges over √n."""
_LEAST_WEIGHT = 1e-12
"""A group of no weight would count as unused."""


@dataclass(frozen=True)
class PolynomialFlow:
    approximation: Approximation
    """The map that the particles came through. Its log-mass is their median log-weight."""
    proposal: Approximation | None = None
    earlier: Pool | None = None
    """The particles before these. A shear has too many terms for one set of them."""
    spread: float = np.inf
    """The interquartile range of the log-weights, which is zero for an exact map."""
    rate: float = 1.0
    """The share of a full step that the next one takes."""
    bends: bool = False
    """Whether affine steps alone have stalled, so that each is now preceded by a new shear."""
    n_stalled: int = 0
    gaussian: Gaussian | None = None
    weighted: Sums | None = None
    """In the frame of that Gaussian, once no Metropolis step is to follow."""

    @classmethod
    def start(
        cls, posterior: Posterior, settings: Settings, ensemble: Ensemble, warm: bool
    ) -> PolynomialFlow:
        if warm:
            return cls(fitted_to(posterior, settings, ensemble))
        none = ensemble.points[:0].copy()
        prior = Gaussian.of(Subspace(none, none, np.zeros(1), 0.0, False), np.zeros(0), np.ones(0))
        return cls(Approximation.of(prior, 0.0))

    def projected(
        self, posterior: Posterior, settings: Settings, ensemble: Ensemble, iteration: int
    ) -> PolynomialFlow:
        """Add the leading eigenvectors of the gradient information that the subspace lacks."""
        grid, known, few = posterior.grid, self.approximation, ensemble[:MOST_GRADIENTS]
        room = posterior.ledger.most_directions - known.subspace.rank
        most = min(STEIN.new_directions, len(few) // 2, room)
        # At the prior, H's small eigenvalues are the squares of the Hessian's.
        least = settings.rank_tolerance * (1 if iteration else min(settings.rank_tolerance, 1.0))
        # SLEPc's solves with the prior wait for each other, so it finds only the first basis.
        solver = dense_eigenpairs if iteration else eigensolver_for(posterior)
        with posterior.timed("subspace"):
            gradients, preconditioned = known.subspace.gradients_outside(grid, few)
            missing = informed_subspace(
                posterior, gradients, preconditioned, least, most, solver, most + 1
            )
            if missing.rank:
                known = known.extended(posterior, missing.dual, least=0.5)
            gram = grid.inner(few.gradients, few.preconditioned) / len(few)
            values = grid.from_first(np.linalg.eigvalsh(gram)[::-1].clip(0.0))
        subspace = replace(missing, basis=known.subspace.basis, dual=known.subspace.dual)
        subspace = replace(
            subspace, eigenvalues=values[: min(grid.dimension, 2 * subspace.rank + 1)]
        )
        return replace(self, approximation=replace(known, subspace=subspace))

    def moved(
        self, posterior: Posterior, settings: Settings, ensemble: Ensemble, iteration: int
    ) -> tuple[PolynomialFlow, Columns]:
        """Compose the map with a Stein step, and return the particles that it now gives."""
        grid, subspace, n = posterior.grid, self.approximation.subspace, len(ensemble)
        with posterior.timed("kernel"):
            w = subspace.project(grid, ensemble.points)
            gradients = subspace.project_gradients(grid, ensemble.gradients)
            pool = latest = Pool.of(w, gradients, ensemble.log_likelihood, np.arange(n))
            component = self.approximation.main
            may_bend = self.bends and self.rate == 1 and subspace.rank > 1 and n >= FEWEST_DRAWS
            if may_bend and self.earlier is not None:
                random = posterior.random("Stein", iteration)
                pool = pool.followed_by(self.earlier.padded(subspace.rank, random))
                component = with_new_shear(component, SharedPool.of(grid, pool))
            component = grid.from_first(after_stein_step(component, pool, n, self.rate))
        with posterior.timed("update"):
            # The searches use the mode far beyond where a shear holds.
            proposal = Approximation(subspace, [component], [replace(component, shear=None)])
            points = proposal.draws(grid, posterior.draw(n, "Stein", iteration), np.zeros(n, int))
        return replace(self, proposal=proposal, earlier=latest), points

    def reviewed(
        self, posterior: Posterior, settings: Settings, before: Ensemble, after: Ensemble
    ) -> tuple[PolynomialFlow, Ensemble, Report]:
        """Keep the step unless it has raised the KL divergence, which the log-weights show."""
        assert self.proposal is not None
        subspace, logs = self.proposal.subspace, self.proposal.log_weights(posterior.grid, after)
        gain, error_by_spread = float(np.median(logs)), _ERROR_OF_A_MEDIAN / np.sqrt(len(after))
        eigenvalues = subspace.eigenvalues[: subspace.rank + 1].tolist()
        report: Report = {"rank": subspace.rank, "eigenvalues": eigenvalues}
        if not gain > -STEIN.setback * error_by_spread * self.spread:
            rate, n_stalled = self.rate / 2, self.n_stalled + self.bends
            return replace(self, proposal=None, rate=rate, n_stalled=n_stalled), before, report

        spread = float(np.ptp(np.quantile(logs[~after.failed], [0.25, 0.75])))
        has_stalled = bool(gain < error_by_spread * np.hypot(spread, self.spread) < np.inf)
        # A shear that is fitted far from the posterior sends the particles further away.
        begins_to_bend = has_stalled and not self.bends
        components, modes = (
            [replace(each, log_mass=each.log_mass + gain) for each in part]
            for part in (self.proposal.components, self.proposal.modes)
        )
        flow = PolynomialFlow(
            Approximation(subspace, components, modes),
            earlier=self.earlier,
            spread=spread,
            rate=min(2 * self.rate, 1.0),
            bends=self.bends or has_stalled,
            n_stalled=self.n_stalled + 1 if has_stalled and not begins_to_bend else 0,
        )
        return flow, after, report | {"spread": spread}

    @property
    def is_settled(self) -> bool:
        has_stalled = self.n_stalled >= STEIN.patience or self.rate < STEIN.min_rate
        return has_stalled or self.spread < STEIN.close_fit

    def weighed(
        self, posterior: Posterior, settings: Settings, ensemble: Ensemble, n_more: int
    ) -> PolynomialFlow:
        """Sum the particles, and further sets of them, with their importance weights."""
        grid, known, n = posterior.grid, self.approximation, len(ensemble)
        gaussian = gaussian_of(posterior, ensemble, settings.rank_tolerance)
        sums = Sums.empty(posterior, n, gaussian)
        for number in range(1 + n_more):
            if number:
                noise = posterior.draw(n, "weighed particles", number)
                ensemble = posterior.evaluate(known.draws(grid, noise, np.zeros(n, int)))
            weights = n * softmax(known.log_weights(grid, ensemble)).clip(_LEAST_WEIGHT)
            tally = Tally(posterior, gaussian, sums, n)
            tally.visit(np.arange(n), gaussian.locate(grid, ensemble), weights)
            sums = sums.plus(tally)
        return replace(self, gaussian=gaussian, weighted=sums)

    def outcome(self, posterior: Posterior, settings: Settings, ensemble: Ensemble) -> Outcome:
        """The particles' density is known, so importance weights show the bias, and lessen it."""
        if self.gaussian is None or self.weighted is None:
            return self.weighed(posterior, settings, ensemble, 0).outcome(
                posterior, settings, ensemble
            )
        grid, outcome = posterior.grid, snapshot(posterior, settings, ensemble, self.gaussian)
        own, weighted = outcome.moments, estimate_moments(posterior, self.gaussian, self.weighted)
        mean = _shrunk(grid, own.mean, weighted.mean, weighted.mean_error)
        variance = _shrunk(grid, own.variance, weighted.variance, weighted.variance_error)
        moments = replace(own, mean=mean, variance=variance).judged_by(weighted)
        outcome = replace(outcome, moments=moments)
        if not self.is_settled:
            text = (
                "The Stein iterations ended before they had settled. Allow more evaluations and "
                "iterations."
            )
            outcome.problems.append(remark("budget", text))
        elif LEVELS.max_weight_variance < (self.spread / _QUARTILES_APART) ** 2 < np.inf:
            text = (
                "The posterior is too unlike the transport map for importance weights to show the "
                'bias. Use method="psvgd", which removes it.'
            )
            outcome.problems.append(remark("bias", text))
        return outcome


def after_stein_step(component: Component, pool: Pool, n: int, rate: float) -> Component:
    """Return the Gaussian, in the straightened coordinates, of the pool after one Stein step.

    The step is taken in as many of the least Gaussian directions as n particles can pin down.
    """
    x, scores = pool.seen_by(component)
    if x.shape[1] == 0:
        return component
    scores = _clipped(scores)
    directions = np.linalg.eigh(covariance(x + scores))[1][:, ::-1].copy()  # Strides for BLAS.
    changed, others = np.hsplit(directions, [max(n // STEIN.particles_a_direction, 1)])
    width = covariance(x @ changed)
    width += (1e-12 * np.trace(width) + 1e-24) * np.eye(len(width))  # Particles may coincide.
    colour, centre = symmetric_power(width, 0.5), x.mean(axis=0)
    whitened = (x - centre) @ changed @ symmetric_power(width, -0.5)
    shift, linear = affine_stein_step(whitened, scores @ changed @ colour)
    # In the other directions only the mean moves, by about its Newton step.
    stiffness = np.sqrt(1 + np.var((x + scores) @ others, axis=0))
    pull = others @ (scores.mean(axis=0) @ others / stiffness)
    # The fit holds only where there are particles, so their mean moves by one radius at most.
    reach = min(1.0, np.sqrt((4 + len(pull)) / (shift @ shift + pull @ pull + 1e-300)))
    centre += reach * (changed @ (shift @ colour) + pull)
    axes, widths, _ = np.linalg.svd((linear @ colour).T)
    axes = changed @ axes
    return component.transformed(rate * centre, axes * (widths**rate - 1), axes)


def affine_stein_step(whitened: Array, scores: Array) -> tuple[Array, Array]:
    """Return b and A of the step y -> b + y A, for the kernel 1 + y·y'. Both arguments are (N, r).

    The Stein direction is E[s] + y E[y sᵀ + I]. For a Gaussian, K = cov(s)^½ is the Hessian, and
    the metrics K and K + K^½ of those two parts make one step exact.
    """
    unit = np.eye(scores.shape[1])
    squares, axes = np.linalg.eigh(covariance(scores))
    stiffness = np.sqrt(np.maximum(squares, STEIN.max_growth**-4.0))
    shift = scores.mean(axis=0) @ (axes / stiffness) @ axes.T
    direction = whitened.T @ scores / len(scores) + unit
    return shift, unit + direction @ (axes / (stiffness + np.sqrt(stiffness))) @ axes.T


def _shrunk(grid: Grid, biased: Columns, noisy: Columns, error: Columns) -> Columns:
    """Take the share of a correction that its noise does not explain, as James and Stein do."""
    gap, noise = noisy - biased, grid.dots(error, error)
    return biased + gap * (1 - noise / (max(grid.dots(gap, gap), noise) + 1e-300))


def _clipped(scores: Array) -> Array:
    """Shorten the few scores that are far beyond the rest, lest one straggler steer all."""
    centre = np.median(scores, axis=0)
    lengths = np.linalg.norm(scores - centre, axis=1, keepdims=True) + 1e-300
    return centre + (scores - centre) * np.minimum(1.0, 3 * np.quantile(lengths, 0.75) / lengths)


def fitted_to(posterior: Posterior, settings: Settings, particles: Ensemble) -> Approximation:
    gaussian = gaussian_of(posterior, particles, settings.rank_tolerance)
    log_weights = gaussian.locate(posterior.grid, particles).log_weights()
    return Approximation.of(gaussian, float(np.median(log_weights)))
