"""Radial kernels, and the Stein direction that they give (Liu and Wang, 2016)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..common import Array, InputError

Kernel = Callable[[Array], tuple[Array, Array]]
"""Maps the particles' squared distances (N, N) to the kernel, and its derivative in them."""


def gaussian_kernel(squared_distances: Array) -> tuple[Array, Array]:
    """exp(-distance² / h), with h = median² / log N (Chen and Ghattas, 2020)."""
    apart = squared_distances[squared_distances > 0]
    # Coinciding particles would make the median, and so the bandwidth, zero.
    bandwidth = np.median(apart) / np.log(len(squared_distances)) if apart.size else 1.0
    values = np.exp(-squared_distances / bandwidth)
    return values, -values / bandwidth


def stein_direction(kernel: Kernel, gram: Array, weighted_points: Array, scores: Array) -> Array:
    """Return each particle's steepest descent direction for the KL divergence, (N, r).

    With the metric M of the distances, `weighted_points` are the rows M x and `gram` is xᵀ M x'.
    """
    lengths = np.diag(gram)
    squared = lengths[:, None] + lengths - gram - gram.T
    squared[squared < 1e-13 * (lengths[:, None] + lengths)] = 0.0
    answer = kernel(squared)
    if len(answer) != 2 or any(np.shape(part) != gram.shape for part in answer):
        raise InputError("the kernel must return its values and its derivative, each N x N.")
    values, slopes = answer
    repulsion = 2 * (slopes @ weighted_points - slopes.sum(axis=1)[:, None] * weighted_points)
    return (values @ scores + repulsion) / len(gram)
