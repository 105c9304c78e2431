"""Control variates from Stein's identity, and the test of whether it holds.

With the score s of a smooth density, E[Δψ + ∇ψ · s] = 0 for any polynomial ψ. The combination that
quietens a chain's average of f most has the coefficients E[∇ψ ∇ψᵀ]⁻¹ cov(ψ, f) (Brosse, Durmus,
Meyn, Moulines and Radhakrishnan, 2018). For a linear ψ that is the posterior's covariance, and not
the Gaussian's.
"""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from ...common import Array, Columns
from ...parallel import Grid
from .draws import split_trace
from .groups import FEWEST_GROUPS

_N_FOLDS = 4
"""Each fold of chains uses coefficients fitted to the others, so its controls keep a zero mean."""
_N_QUADRATIC = 8
"""Directions whose products are controls. More cost more in noisy coefficients than they gain."""
_N_QUIETENED = 16
"""Directions whose second moments those products serve."""
_FALSE_ALARM = 1e-4
_JOINT_LIMIT = 12.0
"""A χ² of one degree of freedom is this many deviations high with a chance of 2e-5."""
_NEGLIGIBLE = 0.01
"""In standard deviations; no smaller disagreement counts, however significant."""


def fitted_controls(
    counts: Array, firsts: Array, seconds: Array, trace: Array | None
) -> tuple[list[Array], list[Array]]:
    """Return the groups' controls for x and for x xᵀ. Given a trace, each group is whole chains."""
    k = firsts.shape[2]
    scores, stein = firsts[:, 1], seconds[:, 1] + np.eye(k)
    own = [stein + gain for gain in seconds.swapaxes(0, 1)[2:]]
    own += [each.swapaxes(1, 2) for each in own]
    if trace is None or k == 0:
        return [scores], [stein, stein.swapaxes(1, 2), *own]
    linear, quadratic = np.zeros((2, *scores.shape))
    linear_matrix, quadratic_matrix = np.zeros((2, *stein.shape))
    q, m = min(k, _N_QUADRATIC), min(k, _N_QUIETENED)
    (i, j), pairs = np.triu_indices(q), np.divmod(np.arange(m * m), m)
    polynomial = np.hstack([scores[:, :q], stein[:, i, j] + stein[:, j, i]])
    for fold in range(_N_FOLDS):
        mine = np.arange(len(counts)) % _N_FOLDS == fold
        first, second = (np.average(a[~mine, :2], 0, counts[~mine]) for a in (firsts, seconds))
        covariance = np.eye(k) + _symmetric(second.sum(0) - np.outer(first.sum(0), first[0]))
        linear[mine], linear_matrix[mine] = scores[mine] @ covariance, covariance @ stein[mine]

        others = np.arange(trace.shape[1]) % _N_FOLDS != fold
        x, s = (each[:, others, :k].reshape(-1, k) for each in split_trace(trace)[1:])
        left = x + s @ covariance
        products = left[:, np.maximum(*pairs)] * x[:, np.minimum(*pairs)]  # As `_symmetric`.
        fit = polynomial[mine] @ _polynomial_coefficients(x[:, :q], np.hstack([left, products]))
        quadratic[mine], quadratic_matrix[mine, :m, :m] = fit[:, :k], fit[:, k:].reshape(-1, m, m)
    return [scores, linear, quadratic], [
        linear_matrix,
        linear_matrix.swapaxes(1, 2),
        quadratic_matrix,
        *own,
    ]


def _symmetric(matrices: Array) -> Array:
    """Mirror the lower triangle: its rows are the more Gaussian directions, and so the quieter."""
    return np.tril(matrices) + np.tril(matrices, -1).swapaxes(-1, -2)


def _polynomial_coefficients(x: Array, values: Array) -> Array:
    """Return the best coefficients of the controls from ψ = each x, then each product of two."""
    (i, j), unit = np.triu_indices(x.shape[1]), np.eye(x.shape[1])
    terms = np.hstack([x, x[:, i] * x[:, j]])
    # The slopes are linear in (x, 1), so a few rows with the same products stand for all draws.
    few = np.asarray(np.linalg.qr(np.column_stack([x, np.ones(len(x))]), "r"))
    slopes = few[:, i, None] * unit[j] + few[:, j, None] * unit[i]
    slopes = np.concatenate([few[:, -1, None, None] * unit, slopes], axis=1)
    gram = np.tensordot(slopes, slopes, axes=([0, 2], [0, 2]))
    return np.linalg.lstsq(gram, (terms - terms.mean(axis=0)).T @ values, rcond=1e-12)[0]


def stein_identity_fails(grid: Grid, leading: Array, rest: Columns) -> bool:
    """Say whether standardised controls, one row a group, have a mean that is plainly not zero.

    That mean is what parts the corrected estimate from the plain one. Each entry is tested, and
    then all together, for a small shift of many.
    """
    n = len(leading)
    if n < FEWEST_GROUPS:
        return False
    n_tests = leading.shape[1] + 2 * grid.dimension
    limit = -stdtrit(n - 1, _FALSE_ALARM / (2 * n_tests))

    def n_beyond(controls: Array) -> int:
        error = controls.std(axis=0, ddof=1) / np.sqrt(n)
        return int(np.sum(np.abs(controls.mean(axis=0)) > np.maximum(limit * error, _NEGLIGIBLE)))

    def jointly_beyond(gram: Array) -> bool:
        pairs = gram[~np.eye(n, dtype=bool)]
        chance = np.sqrt(2 * np.mean(pairs**2) / len(pairs))
        return bool(pairs.mean() > max(_JOINT_LIMIT * chance, _NEGLIGIBLE**2))

    beyond = n_beyond(leading) + int(grid.sum(n_beyond(rest)))
    first, second = np.split(rest, 2, axis=1)
    grams = (
        leading @ leading.T,
        grid.inner(first, first) / grid.dimension**0.5,
        grid.inner(second, second) / grid.dimension**0.5,
    )
    return beyond > 0 or any(map(jointly_beyond, grams))
