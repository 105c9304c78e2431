"""Several experiments on one parameter: their forward maps and their noises, stacked."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ..common import Array, InputError
from ..parallel.world import size_of
from .acceleration import Acceleration
from .forward import CannotCoarsen, Forward, Level, Predictor, Weights
from .noise import Noise
from .places import place_tolerance
from .problem import Problem
from .space import Space
from .stacked import Experiment, Stacked
from .transfer import interpolation, whole_places


@dataclass(frozen=True)
class Joint:
    models: tuple[Any, ...]


def joint(*models: Any) -> Joint:
    """Return the model of several experiments on one parameter, whose noises are independent.

    Parameters
    ----------
    *models
        Any models of the same parameter. They are not changed. The first gives the prior, the kind
        of vector in the results, and the state that a hIPPYlib QoI or a point reads.

    Returns
    -------
    model
        For `sample` and `load`. `noise` may be a list with an entry for each experiment.

    Examples
    --------
    One experiment measures the sum of two parameters, and another their difference:

    >>> import numpy as np
    >>> import hippylib_psvgd as psvgd
    >>> def experiment(row, datum):
    ...     def function(m):
    ...         return [m @ row], lambda weights: weights[0] * np.array(row)
    ...     return psvgd.forward_model(function, psvgd.GaussianPrior([0, 0], 1.0), [datum], 0.01)
    >>> model = psvgd.joint(experiment([1, 1], 1.0), experiment([1, -1], 0.4))
    >>> print(psvgd.sample(model, progress=False).mean.round(2))
    [0.7 0.3]
    """
    if not models:
        raise InputError("joint needs at least one model.")
    if isinstance(models[0], (list, tuple)):
        raise InputError("joint takes each model as an argument of its own: joint(*models).")
    return Joint(models)


def joint_problem(problems: Sequence[Problem]) -> Problem:
    first, experiments = problems[0], []
    for number, each in enumerate(problems):
        if each.transform.entrywise and not first.transform.entrywise:
            raise InputError(
                f"joint takes the first model's prior, which is Gaussian, and experiment {number} "
                "has bounds, facies or another kind of prior. Put that one first."
            )
        matrix = _renumbering(first.space, each.space, number)
        experiments.append(Experiment(each.forward, len(each.noise), matrix))
    forward = _JointForward(experiments, first.space)
    description = f"{len(problems)} experiment{'s' * (len(problems) > 1)}"
    if n_sharing := forward.join(_common_record([each.forward for each in problems]), []):
        description += f", {n_sharing} with an earlier one's factor"
    description += ": " + " | ".join(dict.fromkeys(each.description for each in problems))
    noise = Noise.joined([each.noise.in_group(i) for i, each in enumerate(problems)])
    return replace(first, forward=forward, noise=noise, description=description)


def _common_record(forwards: Sequence[Forward]) -> Acceleration | None:
    records = [each.acceleration for each in forwards]
    descriptions = [text for each in filter(None, records) for text in each.descriptions]
    makes_hessian = all(each and each.makes_hessian for each in records)
    return Acceleration(descriptions, makes_hessian=makes_hessian) if any(records) else None


def _renumbering(first: Space, other: Space, number: int) -> Any:
    """Entries with places are in one order already. Others are paired by the user's numbers."""
    refusal = f"the models of joint need one parameter, and that of experiment {number}"
    if other.dimension != first.dimension:
        raise InputError(f"{refusal} has {other.dimension:,} entries, not {first.dimension:,}.")
    unlike = size_of(other.mesh_comm) != size_of(first.mesh_comm)
    if unlike or first.sum(not np.array_equal(first.indices, other.indices)):
        raise InputError(f"{refusal} is split otherwise among the processes. Give them one mesh.")
    ours, theirs = first.places(), other.places()
    if ours.coordinates.shape[1] and theirs.coordinates.shape[1]:
        is_alike = ours.coordinates.shape == theirs.coordinates.shape and (
            np.array_equal(ours.components, theirs.components)
            and np.allclose(ours.coordinates, theirs.coordinates, 0.0, place_tolerance(ours))
        )
        if first.sum(not is_alike):
            raise InputError(f"{refusal} lies on another mesh, or in other elements.")
    elif not np.array_equal(ours.dofs, theirs.dofs):
        order = np.argsort(ours.dofs)[np.argsort(np.argsort(theirs.dofs))]
        return scipy.sparse.identity(len(order), format="csr")[order]
    return None


class _JointForward(Stacked):
    def __init__(self, parts: Sequence[Experiment], space: Space) -> None:
        super().__init__(parts)
        self._first, self._space = parts[0].forward, space
        self.has_curvature = all(each.forward.has_curvature for each in parts)
        self._linearised = np.zeros(0), np.zeros(0)
        """The parameter of the latest Hessian actions, and its predictions."""
        given = [
            each.forward.as_given or (np.arange(each.n_predictions), np.ones(each.n_predictions))
            for each in parts
        ]
        orders = [order + at.start for (order, _), at in zip(given, self._columns, strict=True)]
        self.as_given = np.concatenate(orders), np.concatenate([units for _, units in given])

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        if self._space.sum(not np.array_equal(parameter, self._linearised[0])):
            self._linearised = parameter.copy(), self.predict(parameter[None])[0]
        weights, found = weights_of(self._linearised[1]), np.zeros(directions.shape)
        for part, columns in zip(self._parts, self._columns, strict=True):
            given = partial(_given, weights[columns])
            actions = part.forward.curvature(part.own(parameter), part.own(directions), given)
            found += part.common(actions)
        return found

    def coarse_levels(self, n_experiments: int = 1) -> list[Level]:
        count = n_experiments * len(self._parts)
        return self._joined([each.forward.coarse_levels(count) for each in self._parts])

    def levels_at_any_cost(self) -> list[Level]:
        return self._joined([each.forward.levels_at_any_cost() for each in self._parts])

    def _joined(self, offers: list[list[Level]]) -> list[Level]:
        if any(offers) and not all(offers):
            raise CannotCoarsen(f"experiment {offers.index([])} has none")
        return [
            Level(float(np.mean([each.work for each in levels])), partial(self._level, levels))
            for levels in zip(*map(reversed, offers), strict=False)
        ][::-1]

    def at_points(self, points: Array) -> Predictor:
        return self._first.at_points(points)

    def also_predicting(self, quantity: Any) -> tuple[Forward, int] | None:
        if (found := self._first.also_predicting(quantity)) is None:
            return None
        (forward, place), (first, *rest) = found, self._parts
        other = _JointForward([Experiment(forward, first.n_predictions + 1), *rest], self._space)
        other.join(self.acceleration, [])
        return other, place

    def is_quantity(self, candidate: Any) -> bool:
        return self._first.is_quantity(candidate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        return self._first.as_function(quantity)

    def _level(self, levels: Sequence[Level]) -> tuple[Forward, Space]:
        """Each experiment's mesh keeps its own features, so they may differ."""
        forwards, spaces = zip(*(each.build() for each in levels), strict=True)
        parts, common = [], whole_places(spaces[0])
        for part, forward, space in zip(self._parts, forwards, spaces, strict=True):
            matrix, places, first = None, whole_places(space), spaces[0]
            if size_of(space.mesh_comm) != size_of(first.mesh_comm) or not np.array_equal(
                common, places
            ):
                if size_of(space.mesh_comm) > 1:
                    raise CannotCoarsen("a later experiment has a misfit of the user's own")
                matrix = interpolation(common, places)[:, first.indices]
            parts.append(Experiment(forward, part.n_predictions, matrix, first.sum))
        (stacked := Stacked(parts)).join(None, [])
        return stacked, spaces[0]


def _given(weights: Array, predictions: Array) -> Array:
    return weights
