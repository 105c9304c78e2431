"""Models that differ from a user's in one part: the transform, or the noise."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import Array, InputError, real_array
from .entrywise import Entrywise, bounds, level_set
from .noise import GAMMA, Noise
from .problem import Problem
from .space import Space
from .transform import Transform


@dataclass(frozen=True)
class Variant:
    model: Any
    remark: str
    change: Callable[[Problem], Problem]


def bounded(model: Any, low: Any = -np.inf, high: Any = np.inf) -> Variant:
    """Keep a model's parameter between two bounds.

    Draws of the model's prior are bent smoothly into the interval. The prior's mean
    becomes the median, and small deviations from it stay as they are.

    Parameters
    ----------
    model
        Any model, whose prior has its median between the bounds. It is not changed. If that prior
        has bounds of its own, the parameter keeps within those too.
    low, high
        Numbers, or vectors like the parameter. Any entry may be infinite.

    Returns
    -------
    model
        For `sample` and `load`. The results are those of the bounded parameter.

    Examples
    --------
    A concentration that was measured as -1 ± 0.5:

    >>> import hippylib_psvgd as psvgd
    >>> def log_likelihood(x):
    ...     return -2 * (x[0] + 1) ** 2, -4 * (x + 1)
    >>> model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior([1.0], 1.0))
    >>> result = psvgd.sample(psvgd.bounded(model, low=0), tolerance=0.05, progress=False)
    >>> print(round(result.mean[0], 1))
    0.3
    """

    def change(problem: Problem) -> Problem:
        space, before = problem.space, problem.transform.entrywise
        medians = _whole(space, problem.parameters(problem.prior.mean[None])[0])
        ends = _bound(space, low, "low"), _bound(space, high, "high")
        return _followed_by(problem, bounds(medians, *ends, before))

    return Variant(model, "bounded field", change)


def facies(
    model: Any, values: Sequence[float], thresholds: Sequence[float] | float, width: float
) -> Variant:
    """Make a model's parameter take one of a few values, by a smoothed level set.

    The model's prior becomes that of the level-set function. The parameter is
    `values[0]` below the first threshold, `values[1]` from there to the second, and so on.

    Parameters
    ----------
    model
        Any model. It is not changed.
    values
        The parameter in each facies; two or more. A value may come again, as on both sides of a
        channel.
    thresholds
        Ascending levels of that function, one fewer than the values.
    width
        Each step goes from 12% to 88% within this distance on either side of its threshold.
        Narrower steps take more evaluations.

    Returns
    -------
    model
        For `sample` and `load`. The results are those of the parameter, not of the level set.

    Examples
    --------
    Clay (-2) or sand (1), equally likely until a measurement gives 0.5 ± 1:

    >>> import hippylib_psvgd as psvgd
    >>> def log_likelihood(x):
    ...     return -0.5 * (x[0] - 0.5) ** 2, 0.5 - x
    >>> model = psvgd.ArrayModel(log_likelihood, psvgd.GaussianPrior([0.0], 1.0))
    >>> rock = psvgd.facies(model, values=[-2, 1], thresholds=0, width=0.3)
    >>> result = psvgd.sample(rock, tolerance=0.05, progress=False)
    >>> print(round(result.expectation(lambda x: x[0] > -0.5).mean, 1))
    0.9
    """
    steps = level_set(values, thresholds, width)
    return Variant(model, "facies field", lambda problem: _followed_by(problem, steps))


def robust(model: Any, degrees_of_freedom: float = 4.0) -> Variant:
    """Give a model's observations Student-t noise, so that a few wild ones cannot pull far.

    Parameters
    ----------
    model
        One with point observations and Gaussian noise, whose deviation becomes the noise's scale.
        It is not changed.
    degrees_of_freedom
        The fewer, the less a wild observation counts.

    Returns
    -------
    model
        For `sample` and `load`.

    Examples
    --------
    Three readings near 1, and a wild one:

    >>> import numpy as np
    >>> import hippylib_psvgd as psvgd
    >>> def repeated(m):
    ...     return np.full(4, m[0]), lambda weights: weights.sum(keepdims=True)
    >>> prior = psvgd.GaussianPrior([0.0], 9.0)
    >>> model = psvgd.forward_model(repeated, prior, [0.9, 1.0, 1.1, 9.0], 0.1)
    >>> print(round(psvgd.sample(psvgd.robust(model), progress=False).mean[0], 1))
    1.0
    """
    if not (isinstance(degrees_of_freedom, numbers.Real) and 0 < degrees_of_freedom < np.inf):
        raise InputError(
            f"degrees_of_freedom must be a positive number, not {degrees_of_freedom!r}."
        )

    def change(problem: Problem) -> Problem:
        if GAMMA in (stated := _at_points(problem, "robust")).kinds:
            raise InputError("robust is for noise that is added, and this model's multiplies.")
        student = Noise.student(stated.data, stated.scales, degrees_of_freedom)
        return replace(problem, noise=replace(student, groups=stated.groups))

    return Variant(model, "Student-t noise", change)


def grouped(model: Any, groups: Sequence[int]) -> Variant:
    """Put a model's observations into groups, each of which may have its own unknown noise.

    Parameters
    ----------
    model
        One with point observations. It is not changed.
    groups
        For each observation, in the misfit's order, the number of its group, counted from 0.

    Returns
    -------
    model
        For `sample`, whose `noise` may then be a list with an entry for each group.

    Examples
    --------
    A precise instrument and a rough one, both stated to have a noise of 0.1:

    >>> import numpy as np
    >>> import hippylib_psvgd as psvgd
    >>> def repeated(m):
    ...     return np.full(40, m[0]), lambda weights: weights.sum(keepdims=True)
    >>> data = np.concatenate([np.tile([0.9, 1.1], 10), np.tile([0.5, 1.5], 10)])
    >>> model = psvgd.forward_model(repeated, psvgd.GaussianPrior([0.0], 9.0), data, 0.1)
    >>> model = psvgd.grouped(model, [0] * 20 + [1] * 20)
    >>> result = psvgd.sample(model, noise=[None, "unknown"], tolerance=0.05, progress=False)
    >>> print(round(result.hyperparameters["noise[1]"].mean))
    5
    """
    labels = real_array(groups, "groups").ravel()
    if not np.array_equal(found := np.unique(labels), np.arange(len(found))):
        raise InputError("groups must be whole numbers from 0 on, with none left out.")

    def change(problem: Problem) -> Problem:
        if len(noise := _at_points(problem, "grouped")) != len(labels):
            raise InputError(f"groups has {len(labels)} entries, for {len(noise)} observations.")
        return replace(problem, noise=replace(noise, groups=labels.astype(int)))

    return Variant(model, "grouped observations", change)


def _at_points(problem: Problem, name: str) -> Noise:
    if problem.noise.is_misfit.any():
        raise InputError(
            f"{name} needs each observation's residual, which this model's misfit does not show. "
            "Use point observations, or forward_model."
        )
    return problem.noise


def _followed_by(problem: Problem, entrywise: Entrywise) -> Problem:
    return replace(problem, transform=Transform(entrywise.after(problem.transform.entrywise)))


def _whole(space: Space, row: Array) -> Array:
    """Return all of a vector: a map is asked about entries that other processes own."""
    whole = np.zeros(space.dimension)
    whole[space.indices] = row
    return space.sum(whole)


def _bound(space: Space, bound: Any, name: str) -> Array:
    advice = InputError(f"{name} must be a number, or a vector of the same kind as the parameter.")
    if isinstance(bound, (np.ndarray, np.number)):
        bound = real_array(bound, name)
    try:
        # NumPy gives no dimension to a vector that is not a sequence, as dolfinx's is not.
        if np.ndim(bound) == 0 and (np.isscalar(bound) or hasattr(bound, "__float__")):
            return np.full(space.dimension, float(bound))
        row = space.unwrap(bound)
    except (TypeError, ValueError):
        raise advice from None
    return _whole(space, row)
