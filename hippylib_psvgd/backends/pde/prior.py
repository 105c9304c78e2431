"""A Gaussian prior on a finite element space, by its own operators or by accelerated ones."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...common import Array, InputError, random_stream
from ...model.forward import blocks
from ...model.prior import IMPROPER, Prior, Stretch
from .accelerated.prior import EllipticOperators
from .accelerated.solver import LARGEST_BLOCK
from .factors import multiply_rows
from .failures import is_failed_solve
from .lengths import BiLaplacianStretch, EllipticOperator, LaplacianStretch
from .numbering import sorted_positions
from .space import MeshSpace

AGREEMENT = 1e-8
"""Accelerated code is used only if it gives the stock results to this relative error."""


def agree(comm: Any, found: Array, expected: Array) -> bool:
    difference = comm.allreduce(float(np.sum((found - expected) ** 2)))
    return bool(difference <= AGREEMENT**2 * comm.allreduce(float(np.sum(expected**2))))


def check_gaussian(prior: Any, needed: Sequence[str], example: str) -> None:
    if missing := [name for name in needed if getattr(prior, name, None) is None]:
        raise InputError(
            f"the model's prior has no {', '.join(missing)}. A penalty is not enough: sampling "
            f"needs a Gaussian that can be drawn from, such as {example}."
        )


class OwnOperators(ABC):
    """A prior's own methods, on rows in FEniCS's local order. `noise` is its vector for that."""

    def __init__(self, prior: Any, space: MeshSpace, noise: Any) -> None:
        self._prior, self._space, self._noise = prior, space, noise
        self._in, self._out = space.new_vector(), space.new_vector()

    @abstractmethod
    def _solve(self, given: Any, out: Any) -> None: ...

    @abstractmethod
    def _multiply(self, given: Any, out: Any) -> None: ...

    def draw_rows(self, noise: Iterable[Array]) -> Array:
        """Turn rows of white noise into draws about zero."""
        mean = self._space.values(self._prior.mean)
        return (
            np.vstack([self._each(row[None], self._noise, self._prior.sample) for row in noise])
            - mean
        )

    def covariance_rows(self, rows: Array) -> Array:
        return self._each(rows, self._in, self._solve)

    def precision_rows(self, rows: Array) -> Array:
        return self._each(rows, self._in, self._multiply)

    def _each(self, rows: Array, source: Any, apply: Callable[[Any, Any], Any]) -> Array:
        space, found = self._space, np.zeros((len(rows), len(self._space.indices)))
        for row, place in zip(rows, found, strict=True):
            try:
                apply(space.fill(source, row), space.fill(self._out, place))
            except (RuntimeError, PETSc.Error) as error:
                cause = error.__cause__  # A matrix that is written in Python wraps its errors.
                if not is_failed_solve(cause if isinstance(cause, Exception) else error):
                    raise
                raise InputError(f"the prior's solver does not converge. {IMPROPER}") from error
            place[:] = space.values(self._out)
        return found


Operators = OwnOperators | EllipticOperators


class MeshPrior(Prior):
    """This process holds the entries `noise` of the white noise, which `root` may multiply."""

    def __init__(
        self, prior: Any, space: MeshSpace, operators: Operators, noise: range, root: Any
    ) -> None:
        self._stated, self._space, self._operators = prior, space, operators
        self.mean = space.unwrap(prior.mean)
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
        draw = self._operators.draw_rows
        return self._in_blocks(len(streams), lambda rows: draw(map(self._noise, streams[rows])))

    def covariance(self, rows: Array) -> Array:
        return self._applied(self._operators.covariance_rows, rows)

    def precision(self, rows: Array) -> Array:
        return self._applied(self._operators.precision_rows, rows)

    def _applied(self, operator: Callable[[Array], Array], rows: Array) -> Array:
        return self._in_blocks(len(rows), lambda some: operator(self._space.to_dolfin(rows[some])))

    def _in_blocks(self, count: int, answer: Callable[[slice], Array]) -> Array:
        found = np.empty((count, len(self.mean)))
        for rows in blocks(count, LARGEST_BLOCK):
            found[rows] = self._space.from_dolfin(answer(rows))
        return found

    def exact_variance(self) -> Array | None:
        operators = self._operators
        variance = operators.exact_variance() if isinstance(operators, EllipticOperators) else None
        return None if variance is None else self._space.from_dolfin(variance)

    def wrap_gaussian(self, mean: Array, curvatures: Array, basis: Array) -> Any:
        if len(basis) == 0:  # A MultiVector cannot be empty.
            curvatures, basis = np.zeros(1), np.zeros((1, len(mean)))
        return self._gaussian(self._space.wrap(mean), curvatures, self._space.to_dolfin(basis))

    def unwrap_gaussian(self, gaussian: Any) -> tuple[Array, Array, Array] | None:
        if not all(hasattr(gaussian, name) for name in ("d", "U", "mean")):
            return None
        if gaussian.mean is None:
            raise InputError(
                f"the {type(gaussian).__name__} has no mean: hIPPYlib 3.2 drops its mean= "
                "argument, so set the attribute."
            )
        if not self._space.holds(gaussian.mean):
            raise InputError(f"the {type(gaussian).__name__} is on another mesh than the model's.")
        basis = np.array([self._column(gaussian.U[i]) for i in range(len(gaussian.d))])
        return self._space.unwrap(gaussian.mean), gaussian.d, self._space.from_dolfin(basis)

    @abstractmethod
    def _gaussian(self, mean: Any, curvatures: Array, basis: Array) -> Any: ...

    def _column(self, vector: Any) -> Array:
        """Return the values of one of a MultiVector's vectors."""
        return vector.array_r if isinstance(vector, PETSc.Vec) else self._space.values(vector)

    def _stretch(self, dimension: int, stated: Any, mass: Any, squared: bool) -> Stretch:
        operator = EllipticOperator(self._space, dimension, stated, mass)
        return BiLaplacianStretch(operator) if squared else LaplacianStretch(operator)

    def _try_accelerating(self, build: Callable[[], EllipticOperators]) -> None:
        probe = self._random_field("tuned prior")
        noise = self._noise(random_stream(0, "tuned prior"))[None]

        def answers(each: Operators) -> list[Array]:
            return [each.draw_rows(noise), each.covariance_rows(probe), each.precision_rows(probe)]

        expected, accelerated = answers(self._operators), build()
        pairs = zip(answers(accelerated), expected, strict=True)
        if all(agree(self._space.mesh_comm, *pair) for pair in pairs):
            self._operators = accelerated

    def _random_field(self, purpose: str) -> Array:
        field = random_stream(0, purpose).standard_normal(self._space.dimension)
        return field[self._space.canonical][None]

    def _noise(self, stream: np.random.Generator) -> Array:
        return stream.standard_normal(self._noise_size).take(self._noise_order, mode="clip")
