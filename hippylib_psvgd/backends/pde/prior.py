"""A Gaussian prior on a finite element space, by its own operators or by accelerated ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from ...common import Array, InputError, random_stream
from ...model.prior import Prior
from .accelerated.prior import EllipticOperators
from .factors import multiply_rows
from .numbering import sorted_positions
from .space import MeshSpace

AGREEMENT = 1e-8
"""Accelerated code is used only if it gives the stock results to this relative error."""
_LARGEST_3D_FACTOR = 150_000
"""Beyond this many parameters a 3-D factor takes gigabytes, so the prior keeps its multigrid."""


def agree(comm: Any, found: Array, expected: Array) -> bool:
    difference = comm.allreduce(float(np.sum((found - expected) ** 2)))
    return bool(difference <= AGREEMENT**2 * comm.allreduce(float(np.sum(expected**2))))


def check_gaussian(prior: Any, needed: Sequence[str], example: str) -> None:
    if missing := [name for name in needed if getattr(prior, name, None) is None]:
        raise InputError(
            f"the model's prior has no {', '.join(missing)}. A penalty is not enough: sampling "
            f"needs a Gaussian that can be drawn from, such as {example}."
        )


def factor_fits(dimension: int, n_parameters: int) -> bool:
    return dimension < 3 or n_parameters <= _LARGEST_3D_FACTOR


class Operators(Protocol):
    """A prior's operators, on rows in FEniCS's local order."""

    def draw_rows(self, noise: Array) -> Array:
        """Turn rows of white noise into draws about zero."""

    def covariance_rows(self, rows: Array) -> Array: ...

    def precision_rows(self, rows: Array) -> Array: ...


class MeshPrior(Prior):
    """This process holds the entries `noise` of the white noise, which `root` may multiply."""

    def __init__(
        self, space: MeshSpace, mean: Array, operators: Operators, noise: range, root: Any
    ) -> None:
        self._space, self.mean, self._operators = space, mean, operators
        self._noise_size, self._noise_order = space.sum(len(noise)), np.array(noise, dtype=int)
        if root is not None and root.getSize() == (space.dimension, self._noise_size):
            # One seed must give one draw, however the mesh is partitioned. A column's product with
            # a fixed random field tells it from every other column.
            keys = multiply_rows(root, self._random_field("noise order"), transpose=True)
            self._noise_order = sorted_positions(space.mesh_comm, keys.T)

    @property
    def description(self) -> str:
        is_accelerated = isinstance(self._operators, EllipticOperators)
        return "tuned prior" if is_accelerated else "the model's own prior"

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return self._space.from_dolfin(self._operators.draw_rows(self._noise(streams)))

    def covariance(self, rows: Array) -> Array:
        return self._space.from_dolfin(self._operators.covariance_rows(self._space.to_dolfin(rows)))

    def precision(self, rows: Array) -> Array:
        return self._space.from_dolfin(self._operators.precision_rows(self._space.to_dolfin(rows)))

    def exact_variance(self) -> Array | None:
        operators = self._operators
        variance = operators.exact_variance() if isinstance(operators, EllipticOperators) else None
        return None if variance is None else self._space.from_dolfin(variance)

    def _try_accelerating(self, build: Callable[[], EllipticOperators]) -> None:
        probe = self._random_field("tuned prior")
        noise = self._noise([random_stream(0, "tuned prior")])

        def answers(each: Operators) -> list[Array]:
            return [each.draw_rows(noise), each.covariance_rows(probe), each.precision_rows(probe)]

        expected, accelerated = answers(self._operators), build()
        pairs = zip(answers(accelerated), expected, strict=True)
        if all(agree(self._space.mesh_comm, *pair) for pair in pairs):
            self._operators = accelerated

    def _random_field(self, purpose: str) -> Array:
        field = random_stream(0, purpose).standard_normal(self._space.dimension)
        return field[self._space.canonical][None]

    def _noise(self, streams: Sequence[np.random.Generator]) -> Array:
        noise = np.empty((len(streams), len(self._noise_order)))
        for row, stream in zip(noise, streams, strict=True):
            stream.standard_normal(self._noise_size).take(self._noise_order, out=row, mode="clip")
        return noise
