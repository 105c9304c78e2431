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
from ...parallel import Grid

Linear = Callable[[Array], Array]

_ITERATIONS, _N_TURNS = 6, 4
"""On held-out draws of the subsurface flow, turns gain more than iterations do."""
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
        along = np.einsum("nkm,nk->nm", self.slopes(points), gradients @ self.driven.T)
        return along @ self.drivers.T

    def slopes(self, points: Array) -> Array:
        """Return the derivatives of q by t, (n, k, m)."""
        t = (points - self.origin) @ self.drivers
        slopes = _slopes(self.curvatures, t)
        if len(rows := np.flatnonzero(np.abs(t).max(axis=1) > _BOX)):
            beyond = t[rows] - t[rows].clip(-_BOX, _BOX)
            slopes[rows] -= _slopes(self.curvatures, beyond) * (beyond != 0)[:, None]
        return slopes

    def chords(self, centre: Array, points: Array) -> Array:
        """Return the slopes of the parabolas' chords from `centre` to the points."""
        return _slopes(self.curvatures, ((centre + points) / 2 - self.origin) @ self.drivers)

    def in_basis(self, change: Array) -> Shear:
        return Shear(
            self.origin @ change, change.T @ self.drivers, self.driven @ change, self.curvatures
        )


def fit_shear(
    grid: Grid, x: Array, scores: Array, n_driven: int, n_drivers: int
) -> tuple[Array, Array, Array]:
    """Return orthonormal columns S and T, and q, for draws whitened by the ridge's own width.

    q is (k, m + 1, m + 1); each matrix's last row and column are its linear and constant terms.
    The fit lowers the Fisher divergence from a standard normal, the mean of |u + score in u|². That
    is linear least squares in q, and nearly so in a small turn of S. Each process has some draws.
    """
    mean = grid.sum(np.sum(x - scores, axis=0)) / grid.sum(len(x))
    # A driven direction is wider than its scores say, and a driver is stiffer than it is wide.
    misses = x + scores
    excess, gram = grid.sum([misses.T @ (x - scores - mean), misses.T @ misses])
    values, vectors = grid.from_first(np.linalg.eigh(excess + excess.T))
    k = int(np.clip(np.sum(values > 0.02 * values[-1]), 1, min(n_driven, len(values) - 1)))
    others = vectors[:, :-k].copy()
    others = others @ grid.from_first(np.linalg.eigh(others.T @ gram @ others)[1])[:, ::-1].copy()
    basis, m = np.hstack([vectors[:, -k:], others]), min(n_drivers, len(values) - k)
    q = np.zeros((k, m + 1, m + 1))
    for n_done in range(_N_TURNS + 1):
        near = basis[:, : k + m].T
        leading = _Leading(grid, near @ x.T, near @ scores.T, k)
        q = leading.quadratics(q)
        if n_done < _N_TURNS:
            turn, skew = leading.turn(q, basis[:, k:], scores, misses), np.zeros(basis.shape)
            skew[k:, :k], skew[:k, k:] = turn / 2, -turn.T / 2
            basis = basis @ np.linalg.solve(np.eye(len(skew)) - skew, np.eye(len(skew)) + skew)
    return basis[:, :k], basis[:, k : k + m], q


class _Leading:
    """Draws in the k driven directions and then the drivers. Here a draw is a column."""

    def __init__(self, grid: Grid, x: Array, scores: Array, k: int) -> None:
        self._grid = grid
        self._driven, self._pulls, self._misses = x[:k], scores[:k], x + scores
        self._t, self._k, self._m = np.vstack([x[k:], np.ones(x.shape[1])]), k, len(x) - k

    def quadratics(self, guess: Array) -> Array:
        """q adds to the driven misses, and its slopes times the driven scores leave the others."""
        t, k, m = self._t, self._k, self._m
        drags = _products(self._pulls, t)
        gram = drags @ drags.T

        def transposed(own: Array, dragged: Array) -> Array:
            matrices = _products(own / 2, t) @ t.T
            matrices[:, :m] -= dragged
            matrices = matrices.reshape(k, m + 1, m + 1)
            return (matrices + matrices.swapaxes(1, 2)) / 2

        def normal(q: Array) -> Array:
            return transposed(self._at(q)[0], -gram @ q.reshape(-1, m + 1)[:, :m])

        own = self._misses[:k] + self._at(guess)[0]
        dragged = drags @ self._misses[k:].T - gram @ guess.reshape(-1, m + 1)[:, :m]
        return guess - _least_squares(self._grid, normal, transposed(own, dragged))

    def turn(self, q: Array, others: Array, scores: Array, misses: Array) -> Array:
        """Return the A for which the driven directions should gain A times the `others`."""
        driven, k, m = self._driven, self._k, self._m
        values, slopes = self._at(q)
        slopes, bends = slopes[:, :m], q[:, :m, :m]
        drag = np.einsum("kmn,kn->mn", slopes, self._pulls)
        pairs, squares = _products(self._pulls, driven), values @ values.T

        def transposed(own: Array, of_drivers: Array, beyond: Array) -> Array:
            near = of_drivers @ values.T + drag @ own.T
            near += np.sum(bends @ (pairs @ of_drivers.T).reshape(k, k, m).swapaxes(1, 2), axis=0)
            near -= np.einsum("kmn,kn->mn", slopes, own) @ driven.T
            pushes = np.einsum("kmn,mn->kn", slopes, of_drivers) @ scores @ others
            return np.vstack([near, beyond]) - pushes.T

        def normal(turn: Array) -> Array:
            own = turn[:m].T @ drag - np.einsum("kmn,mn->kn", slopes, turn[:m] @ driven)
            of_drivers = turn[:m] @ values + np.hstack(bends @ turn[:m]) @ pairs
            of_drivers -= np.einsum("kmn,kn->mn", slopes, (others @ turn).T @ scores.T)
            return transposed(own, of_drivers, turn[m:] @ squares)

        beyond = (values @ misses @ others[:, m:]).T
        right = -transposed(self._misses[:k] + values, self._misses[k:] - drag, beyond)
        return _least_squares(self._grid, normal, right)

    def _at(self, q: Array) -> tuple[Array, Array]:
        """Return q's values and its slopes."""
        slopes = (q.reshape(-1, self._m + 1) @ self._t).reshape(self._k, *self._t.shape)
        return np.einsum("kmn,mn->kn", slopes, self._t) / 2, slopes


def _products(left: Array, right: Array) -> Array:
    """Return each row of one times each row of the other."""
    return (left[:, None] * right).reshape(len(left) * len(right), right.shape[1])


def _least_squares(grid: Grid, normal: Linear, right: Array) -> Array:
    """A few conjugate-gradient steps fit what the draws determine well, and leave the rest 0."""
    descent = direction = grid.sum(right)
    solution, first = np.zeros(right.shape), np.sum(descent**2)
    for _ in range(_ITERATIONS):
        if not (steepness := np.sum(descent**2)) > 1e-4 * first:
            break
        change = grid.sum(normal(direction))
        length = steepness / np.sum(direction * change)
        solution, descent = solution + length * direction, descent - length * change
        direction = descent + np.sum(descent**2) / steepness * direction
    return solution


def _values(matrices: Array, t: Array) -> Array:
    return 0.5 * np.einsum("nkm,nm->nk", _slopes(matrices, t), t)


def _slopes(matrices: Array, t: Array) -> Array:
    k, m, _ = matrices.shape
    return (t @ matrices.reshape(k * m, m).T).reshape(len(t), k, m)
