"""Pointwise posterior moments, with control variates and standard errors.

Regressing on the controls removes all the noise of a Gaussian posterior, and most of a nearly
Gaussian one. Where a control is of no use, its coefficient comes out near zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ...common import Array, Columns
from ...model.forward import blocks
from ...parallel import Grid
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian
from .controls import fitted_controls, stein_identity_fails
from .groups import error_of_variance, regress
from .sums import Sums

_GROUPS_A_CONTROL = 4
"""Each control takes a degree of freedom, so those of a problem need this many groups apiece."""
_BLOCK = 256
"""Entries at a time, so that their groups' figures stay in the cache."""


@dataclass(frozen=True)
class Moments:
    """Pointwise moments in the user's variables, with standard errors."""

    mean: Columns
    variance: Columns
    mean_error: Columns
    variance_error: Columns
    direction_error: float = 0.0
    """The largest relative error along any one of the least Gaussian directions."""
    leading: Array | None = None
    """(2, k): the mean and the variance of the standardised coefficient along each of those."""

    def judged_by(self, better: Moments) -> Moments:
        """Return these, with their distance from estimates of less bias, and those's errors."""
        return replace(
            self,
            mean_error=np.hypot(self.mean - better.mean, better.mean_error),
            variance_error=np.hypot(self.variance - better.variance, better.variance_error),
        )

    def relative_errors(self, grid: Grid) -> tuple[float, float]:
        """Return the mean's error in standard deviations, and the variance's relative error."""
        parts = (
            self.mean_error**2,
            np.abs(self.variance),
            self.variance_error**2,
            self.variance**2,
        )
        a, b, c, d = np.maximum(grid.sum([part.sum() for part in parts]), 1e-300)
        return float(np.sqrt(a / b)), float(np.sqrt(c / d))


def estimate_moments(
    posterior: Posterior,
    gaussian: Gaussian,
    sums: Sums,
    controlled: bool = True,
    trace: Array | None = None,
    long_tailed: bool = False,
) -> Moments:
    """Return the estimates; without `controlled`, the plain averages.

    Given the `trace` of independent chains, one or more to a group, the controls are fitted to it.
    `long_tailed` says that the posterior is known to have tails that a Gaussian lacks.
    """
    counts, firsts, seconds, _, _, straightened = _without_fields(sums).means()
    x, xx, all_axes = firsts[:, 0], seconds[:, 0], sums.leading_axes(gaussian)
    basis, k = gaussian.subspace.basis, len(all_axes)

    def fit(values: Array, *controls: Array) -> tuple[Array, Array]:
        return regress(counts, values, *(controls if controlled else ()))

    for_x, for_xx = fitted_controls(counts, firsts, seconds, trace if controlled else None)
    gains = np.pad(straightened, ((0, 0), (0, len(basis) - straightened.shape[1])))
    along = gains / np.sqrt(gaussian.variances) @ gaussian.directions[:, :k]
    (mean, mean_noise), (square, square_noise) = fit(x, *for_x, along), fit(xx, *for_xx)
    rest_variance, (i, j) = _rest_variance(posterior, gaussian, all_axes), np.triu_indices(k)

    def packed(matrices: Array) -> Array:
        return (matrices[:, i, j] + matrices[:, j, i]) / (1 + (i == j))

    squares, plain_squares = packed(np.concatenate([square[None], square_noise])), packed(xx)

    def pointwise(columns: slice) -> list[Columns]:
        """Return both moments about the Gaussian's mean, and the errors of mean and variance."""
        fields = sums.fields[: len(counts), :, columns] / counts[:, None, None]
        axes = all_axes[:, columns]
        products = axes[i] * axes[j]
        # Where the axes span the subspace, this is rounding error, which the fit would scale up.
        beyond = (gains @ basis[:, columns] - along @ axes) * (k < len(basis))
        rest, rest_noise = fit(fields[:, 0], fields[:, 1], beyond)
        first, first_noise = mean @ axes + rest, mean_noise @ axes + rest_noise
        rest, rest_noise = fit(fields[:, 2], fields[:, 3] + rest_variance[columns])
        diagonals = squares @ products
        second, second_noise = diagonals[0] + rest, diagonals[1:] + rest_noise
        if posterior.changes_variables:
            # Each group's plain moments, less the far better estimates, have mean zero.
            controls = [
                x @ axes + fields[:, 0] - first,
                plain_squares @ products + fields[:, 2] - second,
            ]
            inherited = [first_noise, second_noise]
            supplied = list(fields[:, 6:].swapaxes(0, 1))
            if len(counts) >= _GROUPS_A_CONTROL * (len(controls) + len(supplied)):
                controls += supplied
            first, first_noise = _through(fit, fields[:, 4], controls, inherited)
            second, second_noise = _through(fit, fields[:, 5], controls, inherited)
        errors = (
            np.linalg.norm(first_noise, axis=0),
            error_of_variance(first, first_noise, second_noise),
        )
        return [first, second, *errors]

    found = np.empty((4, posterior.grid.width))
    for columns in blocks(posterior.grid.width, _BLOCK):
        found[:, columns] = pointwise(columns)
    first, second, mean_error, variance_error = found
    variance = np.maximum(second - first**2, 0.0)
    # However well the draws agree, a region with this much of the mass may have gone unseen.
    unseen = 1 / counts.sum()
    floor = np.hypot(unseen * variance, posterior.prior_variance[1] * controlled)
    if long_tailed:
        # Such tails fill slowly, and alike in all chains. So that region lies beyond the last draw.
        floor = np.hypot(
            floor, unseen * ndtri(unseen) ** 2 * variance * _informed(posterior, gaussian)
        )
    return Moments(
        mean=posterior.in_user_variables(gaussian.mean()[None])[0] + first,
        variance=variance,
        mean_error=np.hypot(mean_error, unseen * np.sqrt(variance)),
        variance_error=np.hypot(variance_error, floor),
        direction_error=_direction_error(mean, mean_noise, square, square_noise),
        leading=np.array([mean, np.diag(square) - mean**2]),
    )


def controls_contradicted(posterior: Posterior, gaussian: Gaussian, sums: Sums) -> bool:
    """Say whether the corrected moments differ from the plain ones, in any direction."""
    counts, firsts, seconds, *_ = _without_fields(sums).means()
    axes = sums.leading_axes(gaussian)
    rest = _rest_variance(posterior, gaussian, axes)
    variance = np.maximum(rest, 0.0) + (axes**2).sum(axis=0) + 1e-6 * posterior.prior_variance[0]
    variance = np.maximum(variance, 1e-300)
    leading = np.hstack([firsts[:, 1], np.diagonal(seconds[:, 1], axis1=1, axis2=2) + 1])
    pointwise = sums.fields[: len(counts), 1:4:2] / counts.astype(sums.fields.dtype)[:, None, None]
    pointwise[:, 1] += rest
    pointwise /= [np.sqrt(variance), variance]
    return stein_identity_fails(posterior.grid, leading, pointwise.reshape(len(counts), -1))


def _without_fields(sums: Sums) -> Sums:
    return replace(sums, fields=sums.fields[..., :0])


def _informed(posterior: Posterior, gaussian: Gaussian) -> Columns:
    """Return the share of each entry's variance that lies in the subspace."""
    basis = gaussian.subspace.basis
    inside = np.einsum("i,ij,ij->j", gaussian.variances, basis, basis)
    return inside / np.maximum(gaussian.pointwise_variance(posterior), inside + 1e-300)


def _rest_variance(posterior: Posterior, gaussian: Gaussian, axes: Columns) -> Columns:
    """Return the Gaussian's pointwise variance, less that along the leading axes."""
    return gaussian.pointwise_variance(posterior) - (axes**2).sum(axis=0)


def _direction_error(mean: Array, mean_noise: Array, square: Array, square_noise: Array) -> float:
    variance = np.maximum(np.diag(square) - mean**2, 1e-100)
    variance_noise = np.diagonal(square_noise, axis1=1, axis2=2) - 2 * mean * mean_noise
    of_means = np.linalg.norm(mean_noise, axis=0) / np.sqrt(variance)
    of_variances = np.linalg.norm(variance_noise, axis=0) / variance
    return float(np.append(of_means, of_variances).max(initial=0.0))


def _through(
    fit: Callable[..., tuple[Array, Array]],
    values: Array,
    controls: list[Array],
    inherited: list[Array],
) -> tuple[Array, Array]:
    """Regress on controls, the first of which have estimates as centres; carry their noise."""
    estimate, noise = fit(values, *controls)
    for i, each in enumerate(inherited):
        step = np.linalg.norm(each, axis=0) + 1e-300
        shifted = [control - step * (j == i) for j, control in enumerate(controls)]
        noise = noise + each * (fit(values, *shifted)[0] - estimate) / step
    return estimate, noise
