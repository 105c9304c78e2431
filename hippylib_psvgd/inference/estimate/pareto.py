"""Whether importance weights can be trusted, by the shape k of their upper tail.

After Vehtari, Simpson, Gelman, Yao and Gabry (2024). Weights have 1/k finite moments, and their
scatter understates the error long before it runs out of them.
"""

from __future__ import annotations

import numpy as np
from scipy.special import softmax

from ...common import Array

_FEWEST_IN_TAIL = 5
_EVEN = 2.0
"""k takes no notice of the weights' size. With none of so many times the mean, it tells nothing."""


def pareto_k(log_weights: Array) -> float | None:
    """Fit a generalised Pareto law to the largest weights; None if they are too few or all equal.

    The fit is Zhang and Stephens's (2009), drawn towards 0.5 as if by ten more weights.
    """
    logs = np.sort(log_weights, axis=None)
    n = int(np.ceil(min(len(logs) / 5, 3 * np.sqrt(len(logs)))))
    if n < _FEWEST_IN_TAIL or not np.isfinite(logs[-1]):
        return None
    weights = np.exp(logs[-n - 1 :] - logs[-1])
    excess = weights[1:] - weights[0]
    if excess[-1] < 1e-6:
        return None
    quartile = max(excess[int(n / 4 + 0.5) - 1], 1e-100)
    m = 30 + int(np.sqrt(n))
    rates = 1 / excess[-1] + (1 - np.sqrt(m / (np.arange(m) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    return float((np.log1p(-rate * excess).sum() + 5) / (n + 10))


def pareto_limit(n_weights: int) -> float:
    """Return the largest k at which so many weights give a reliable mean."""
    return float(min(1 - 1 / np.log10(n_weights), 0.7))


def has_heavy_tail(log_weights: Array) -> bool:
    k = pareto_k(log_weights)
    if k is None or softmax(log_weights).max() * log_weights.size < _EVEN:
        return False
    return k > pareto_limit(log_weights.size)
