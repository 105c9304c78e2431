"""What accelerated solves ask of a back end's forms, functions and meshes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

from ....common import Array


class Field(Protocol):
    """A function that the forms read."""

    function: Any
    symbol: Any
    """What the forms know it as: on a coarse mesh, the fine one's function."""
    values: Array
    """Its owned entries, not a copy."""

    def set(self, values: Array) -> None: ...


class Move(Protocol):
    """Gives the counterparts, on another mesh, of what a form refers to."""

    mesh: Any

    def space(self, fine: Any) -> Any: ...

    def coefficient(self, fine: Any) -> Any: ...

    def markers(self, fine: Any) -> Any: ...

    def pair(self, fine: Any) -> Any: ...

    def replace(self, unknown: Any, function: Any) -> None: ...


class Form(Protocol):
    """A UFL form whose constants and sources stay as they were when it was read."""

    spaces: list[Any]
    markers: dict[str, Any]

    @property
    def coefficients(self) -> list[Any]:
        """The functions and constants that its kernels read, in their order."""

    def derivative(self, function: Any) -> Form: ...

    def action(self, function: Any) -> Form: ...

    def moved(self, move: Move) -> Form: ...

    def functions(self) -> list[Any]: ...

    def holds_parts(self) -> bool:
        """Say whether a coefficient is a component of a function, whose values it shares."""

    def reads(self, function: Any) -> bool: ...

    def identity(self) -> tuple[Any, ...]:
        """Return a key that two forms share only if they assemble to the same."""

    def is_own_adjoint(self) -> bool:
        """Say whether a bilinear form is symmetric as written. Many that are do not show it."""

    def vector_assembler(self) -> Callable[[], Array]:
        """Return FEniCS's own assembly of a linear form's owned entries."""

    def new_matrix(self) -> tuple[Any, Any]:
        """Assemble a bilinear form; return FEniCS's matrix, and PETSc's that it holds."""

    def assemble_into(self, matrix: Any) -> None: ...
