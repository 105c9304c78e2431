"""Whether a model's Hessian actions are right.

Right ones are the misfit's Hessian, which differences of gradients give, or its Gauss-Newton part.
For a misfit |r|² / 2, that part is JᵀJ, and lacks Σ rᵢ ∇²rᵢ. All errors here are relative to the
posterior's precision, and so about the relative errors that they cause in its variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Array, Columns
from ..posterior import Ensemble, Posterior
from ..subspace.informed import Subspace

_DRAWS = 3
"""An error in one direction shows along a draw, unless the draw is nearly at right angles to it."""
MOST_EVALUATIONS = 4 * (_DRAWS + 2) + 2
_STEP = 1e-4
"""In posterior standard deviations."""
_NEGLIGIBLE = 0.005
"""Stock actions are off by less than this, though their forms get another quadrature."""
_DEVIATIONS = 3.0
"""Of Σ rᵢ ∇²rᵢ, for residuals that are standard normal."""


def actions_are_wrong(posterior: Posterior, here: Ensemble, subspace: Subspace, far: bool) -> bool:
    """Test the actions at `here`, near where they gave `subspace`. A failed solve acquits."""
    probes = _Probes.at(posterior, here, subspace)
    posterior.count.charge(1)  # The model solves at the point once more, to linearise there.
    actions = posterior.curvature(here.points[0], probes.directions)
    measured = probes.secants(_STEP)
    if not np.isfinite(products := posterior.grid.inner(actions, probes.directions)).all():
        return True
    errors = probes.sizes(actions - measured)
    errors[:_DRAWS] = np.sqrt(np.mean(errors[:_DRAWS] ** 2))
    if not np.any(errors > _NEGLIGIBLE):
        return False
    if (slopes := probes.residual_slopes()) is not None:
        return _differs_from_gauss_newton(products, *slopes)
    # Far from a mode the residuals may line up with their own curvature, and only |r| bounds them.
    reach = max(_DEVIATIONS, far * np.sqrt(2 * abs(here.log_likelihood[0])))
    return bool(np.any(errors > _NEGLIGIBLE + _gap_to_gauss_newton(probes, measured, reach)))


def _differs_from_gauss_newton(products: Array, ahead: Array, behind: Array) -> bool:
    """Compare with JᵀJ, by differences to either side. Their own gap is the solves' noise."""
    exact = (ahead + behind) @ (ahead + behind).T / 4
    lengths, noises = np.sqrt(np.diag(exact)), np.linalg.norm(ahead - behind, axis=1)
    allowed = _NEGLIGIBLE * (1 + np.abs(exact) + lengths[:, None]) + np.outer(lengths, noises)
    return bool(np.any(np.abs(products - exact) > np.maximum(allowed, allowed.T)))


def _gap_to_gauss_newton(probes: _Probes, measured: Columns, reach: float) -> Array:
    """Bound Σ rᵢ ∇²rᵢ along each probe, without seeing a residual. It is 0 for a linear model.

    Where r changes by t a + t² b / 2 along a probe, that sum is r · b, and below `reach` |b|.
    The misfit's third and fourth derivatives there are about 3 a · b and 3 |b|².
    """
    grid, directions = probes.posterior.grid, probes.directions
    ahead, behind = probes.secants(1.0), probes.secants(-1.0)
    bend = ahead + behind - 2 * measured  # This also holds the noise of `measured`.
    third, fourth = grid.dots(directions, ahead - behind), 3 * grid.dots(directions, bend)
    b = np.maximum(np.abs(third) / (3 * probes.lengths), np.sqrt(np.abs(fourth) / 3))
    gaps = reach * b + probes.sizes(bend)
    gaps[:_DRAWS] = gaps[:_DRAWS].max()
    return gaps


@dataclass(frozen=True)
class _Probes:
    """Draws from the Laplace approximation, and then steps in its narrowest directions alone.

    A posterior is nearly Gaussian in those, so a smaller error shows there.
    """

    posterior: Posterior
    here: Ensemble
    subspace: Subspace
    scales: Array
    """The standard deviations along the subspace's basis."""
    spans: Array
    """For each narrow probe, 1 for the directions that it spans and 0 for the others."""
    directions: Columns
    lengths: Array
    """In standard deviations, within the subspace."""

    @classmethod
    def at(cls, posterior: Posterior, here: Ensemble, subspace: Subspace) -> _Probes:
        rank, draws = subspace.rank, posterior.draw(_DRAWS, "Hessian check")
        scales = (1 + subspace.eigenvalues[:rank]) ** -0.5
        counts = np.unique(np.ceil([rank / 4, 1]))[:rank]
        spans = 1.0 * (np.arange(rank) < counts[:, None])
        draws += subspace.lift(subspace.project(posterior.grid, draws) * (scales - 1))
        lengths = np.sqrt([*[max(rank, 1)] * _DRAWS, *counts])
        directions = np.vstack([draws, subspace.lift(spans * scales)])
        return cls(posterior, here, subspace, scales, spans, directions, lengths)

    def secants(self, step: float) -> Columns:
        """Return the change in the misfit's gradient over each step; NaN where a solve fails."""
        points = self.here.points + step * self.directions
        there = self.posterior.evaluate(points, precondition=False)
        return np.where(there.failed[:, None], np.nan, self.here.gradients - there.gradients) / step

    def sizes(self, actions: Columns) -> Array:
        """Return each probe's action in standard deviations, in the directions that it spans."""
        grid, subspace = self.posterior.grid, self.subspace
        inside = subspace.project_gradients(grid, actions)
        squares = np.sum((inside * self.scales) ** 2 * self._all_spans(), axis=1)
        outside: Columns = np.nan_to_num(actions - inside @ subspace.dual)[:_DRAWS]
        squares[:_DRAWS] += np.abs(grid.dots(outside, self.posterior.covariance(outside)))
        return np.sqrt(squares)

    def _all_spans(self) -> Array:
        return np.vstack([np.ones((_DRAWS, self.subspace.rank)), self.spans])

    def residual_slopes(self) -> tuple[Array, Array] | None:
        """Return J times the probes, by a step ahead and one behind, if the model shows its r."""
        if (noise := self.posterior.problem.noise).is_misfit.any() or not noise.is_gaussian:
            return None
        steps = _STEP * np.vstack([self.directions, -self.directions])
        found = self.posterior.residuals(np.vstack([self.here.points, self.here.points + steps]))
        ahead, behind = np.split((found[1:] - found[0]) / _STEP, 2)
        return ahead, -behind
