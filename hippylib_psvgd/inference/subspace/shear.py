"""A quadratic shear, which straightens a curved ridge, and its fit to draws and their scores.

The map is u = w + S q(t), with t = Tᵀ(w - origin) and q_k(t) = ½ tᵀ Q_k t. The *driven* directions
S leave the *drivers* t as they are, so the determinant is 1, and the inverse is w = u - S q(t).
Where no draw has been, a parabola is a poor guess, so q goes on along its tangent: it is less
½ eᵀ Q e, with e the amount by which t lies beyond a box.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...common import Array

Linear = Callable[[Array], Array]

_ITERATIONS, _N_TURNS = 10, 2
_BOX = 4.0
"""In standard deviations of each driver."""


@dataclass(frozen=True)
class Shear:
    origin: Array
    drivers: Array
    """T, (r, m)."""
    driven: Array
    """Sᵀ, (k, r)."""
    curvatures: Array
    """Q, (k, m, m)."""

    @cached_property
    def key(self) -> bytes:
        """The same for copies of one shear."""
        return hashlib.sha256(self.origin.tobytes() + self.curvatures.tobytes()).digest()

    def offsets(self, points: Array) -> Array:
        """Return S q(t), which is the same at a point and at its image."""
        t = (points - self.origin) @ self.drivers
        q = _values(self.curvatures, t)
        if len(rows := np.flatnonzero(np.abs(t).max(axis=1) > _BOX)):
            q[rows] -= _values(self.curvatures, t[rows] - t[rows].clip(-_BOX, _BOX))
        return q @ self.driven

    def gradient_offsets(self, points: Array, gradients: Array) -> Array:
        """Return what a gradient in w has more than the same function's in u."""
        t = (points - self.origin) @ self.drivers
        slopes = _slopes(self.curvatures, t)
        if len(rows := np.flatnonzero(np.abs(t).max(axis=1) > _BOX)):
            beyond = t[rows] - t[rows].clip(-_BOX, _BOX)
            slopes[rows] -= _slopes(self.curvatures, beyond) * (beyond != 0)[:, None]
        return np.einsum("nkm,nk->nm", slopes, gradients @ self.driven.T) @ self.drivers.T

    def control(self, centre: Array, x: Array, scores: Array, covariance: Array) -> Array:
        """Return Stein's control for S q(t), where the drivers less their `centre` are `x`.

        `scores` are those of x times its `covariance`. If x is Gaussian, this is E[S q] - S q.
        """
        halfway = (centre - self.origin) @ self.drivers + x / 2
        terms = np.einsum("nkm,nm->nk", _slopes(self.curvatures, halfway), scores)
        return (terms + np.sum(self.curvatures * covariance, axis=(1, 2)) / 2) @ self.driven

    def in_basis(self, change: Array) -> Shear:
        return Shear(
            self.origin @ change, change.T @ self.drivers, self.driven @ change, self.curvatures
        )


def fit_shear(x: Array, scores: Array, n_driven: int, n_drivers: int) -> tuple[Array, Array, Array]:
    """Return orthonormal columns S and T, and q, for draws whitened by the ridge's own width.

    q is (k, m + 1, m + 1); each matrix's last row and column are its linear and constant terms.
    The fit lowers the Fisher divergence from a standard normal, the mean of |u + score in u|². That
    is linear least squares in q, and nearly so in a small turn of S.
    """
    # A driven direction is wider than its scores say, and a driver is stiffer than it is wide.
    excess = (x + scores).T @ (x - scores - np.mean(x - scores, axis=0))
    values, vectors = np.linalg.eigh(excess + excess.T)
    k = int(np.clip(np.sum(values > 0.02 * values[-1]), 1, min(n_driven, len(values) - 1)))
    departures = (x + scores) @ vectors[:, :-k]
    others = vectors[:, :-k] @ np.linalg.eigh(departures.T @ departures)[1][:, ::-1].copy()
    basis, m = np.hstack([vectors[:, -k:], others]), min(n_drivers, len(values) - k)
    q = _fit_quadratics(x @ basis, scores @ basis, k, m)
    for _ in range(_N_TURNS):
        turn = _fit_turn(x @ basis, scores @ basis, q)
        skew = np.zeros(basis.shape)
        skew[k:, :k], skew[:k, k:] = turn, -turn.T
        basis = basis @ np.linalg.solve(np.eye(len(skew)) - skew / 2, np.eye(len(skew)) + skew / 2)
        q = _fit_quadratics(x @ basis, scores @ basis, k, m)
    return basis[:, :k], basis[:, k : k + m], q


def _fit_quadratics(x: Array, scores: Array, k: int, m: int) -> Array:
    """The first k coordinates are driven, and the next m are the drivers."""
    t, pulls = np.column_stack([x[:, k : k + m], np.ones(len(x))]), scores[:, :k]

    def effect(matrices: Array) -> Array:
        slopes = _slopes(matrices, t)
        along = np.einsum("nkm,nk->nm", slopes[..., :-1], pulls)
        return np.hstack([0.5 * np.einsum("nkm,nm->nk", slopes, t), -along])

    def transposed(misses: Array) -> Array:
        across = np.pad(misses[:, k:], ((0, 0), (0, 1)))
        terms = 0.5 * misses[:, :k, None] * t[:, None] - pulls[:, :, None] * across[:, None]
        matrices = np.tensordot(terms, t, axes=(0, 0))
        return (matrices + matrices.swapaxes(1, 2)) / 2

    return _least_squares(effect, transposed, -(x + scores)[:, : k + m])


def _fit_turn(x: Array, scores: Array, q: Array) -> Array:
    """Return the A for which the driven directions should gain A times the other coordinates."""
    k, m = len(q), q.shape[1] - 1
    t = np.column_stack([x[:, k : k + m], np.ones(len(x))])
    driven, pulls, others = x[:, :k], scores[:, :k], scores[:, k:]
    values, slopes = _values(q, t), _slopes(q, t)[..., :m]
    drag = np.einsum("nkm,nk->nm", slopes, pulls)

    def stiffened(moves: Array) -> Array:
        return np.einsum("nkm,nk->nm", _slopes(q[:, :m, :m], moves), pulls)

    def effect(turn: Array) -> Array:
        moves, elsewhere = driven @ turn[:m].T, values @ turn.T
        elsewhere[:, :m] += stiffened(moves) - np.einsum("nkm,nk->nm", slopes, others @ turn)
        return np.hstack([drag @ turn[:m] - np.einsum("nkm,nm->nk", slopes, moves), elsewhere])

    def transposed(misses: Array) -> Array:
        own, of_drivers = misses[:, :k], misses[:, k : k + m]
        turn = misses[:, k:].T @ values - others.T @ np.einsum("nkm,nm->nk", slopes, of_drivers)
        turn[:m] += (stiffened(of_drivers) - np.einsum("nkm,nk->nm", slopes, own)).T @ driven
        turn[:m] += drag.T @ own
        return turn

    misses: Array = -(x + scores)
    misses[:, :k] -= values
    misses[:, k : k + m] += drag
    return _least_squares(effect, transposed, misses)


def _least_squares(effect: Linear, transposed: Linear, misses: Array) -> Array:
    """A few conjugate-gradient steps fit what the draws determine well, and leave the rest 0."""
    descent = direction = transposed(misses)
    solution, first = np.zeros(direction.shape), np.sum(descent**2)
    for _ in range(_ITERATIONS):
        if not (steepness := np.sum(descent**2)) > 1e-4 * first:
            break
        change = effect(direction)
        length = steepness / np.sum(change**2)
        solution, misses = solution + length * direction, misses - length * change
        descent = transposed(misses)
        direction = descent + np.sum(descent**2) / steepness * direction
    return solution


def _values(matrices: Array, t: Array) -> Array:
    return 0.5 * np.einsum("nkm,nm->nk", _slopes(matrices, t), t)


def _slopes(matrices: Array, t: Array) -> Array:
    k, m, _ = matrices.shape
    return (t @ matrices.reshape(k * m, m).T).reshape(len(t), k, m)
