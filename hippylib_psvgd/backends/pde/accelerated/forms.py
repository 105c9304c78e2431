"""What accelerated solves ask of a back end's forms and functions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Protocol

from ....common import Array
from ..move import Move

if TYPE_CHECKING:
    from typing_extensions import Self

StandIns = dict[tuple[type, int], Any]
"""By the `key_of` each coefficient."""
_DEGREE = "quadrature_degree"


class Field(Protocol):
    """A function that the forms read."""

    function: Any
    symbol: Any
    """What the forms know it as: on a coarse mesh, the fine one's function."""
    values: Array
    """Its owned entries, not a copy."""

    def __init__(self, space: Any, symbol: Any = None) -> None: ...

    def set(self, values: Array) -> None: ...


class Form(ABC):
    """A UFL form, and what stands in for its coefficients; after a `move`, for its mesh too.

    The stand-ins keep the values that the constants and sources had when the form was read.
    Compiled kernels know only of one cell, so they serve any mesh.
    """

    ufl: Any
    """The back end's module."""

    def __init__(
        self, form: Any, mesh: Any, stand_ins: StandIns | None = None, move: Move | None = None
    ) -> None:
        self.form, self.mesh, self._stand_ins, self._move = form, mesh, stand_ins or {}, move
        self.spaces = [*map(self._space_of, form.arguments())]
        self.markers = self._markers()
        if move:
            self.spaces = [*map(move.space, self.spaces)]
            self.markers = {kind: move.markers(each) for kind, each in self.markers.items()}

    @abstractmethod
    def _space_of(self, argument: Any) -> Any: ...

    @abstractmethod
    def _markers(self) -> dict[str, Any]:
        """Return the subdomains' markers, by the kind of integral."""

    @property
    @abstractmethod
    def coefficients(self) -> list[Any]:
        """The functions and constants that its kernels read, in their order."""

    @abstractmethod
    def functions(self) -> list[Any]:
        """Return the stand-ins that are functions on the form's own mesh."""

    @abstractmethod
    def holds_parts(self) -> bool:
        """Say whether a coefficient is a component of a function, whose values it shares."""

    @abstractmethod
    def reads(self, function: Any) -> bool: ...

    @abstractmethod
    def vector_assembler(self) -> Callable[[], Array]:
        """Return FEniCS's own assembly of a linear form's owned entries."""

    @abstractmethod
    def new_matrix(self) -> tuple[Any, Any]:
        """Assemble a bilinear form; return FEniCS's matrix, and PETSc's that it holds."""

    @abstractmethod
    def assemble_into(self, matrix: Any) -> None: ...

    def derived(self, form: Any) -> Self:
        """Return a form made from this one, with the same stand-ins."""
        return type(self)(form, self.mesh, self._stand_ins, self._move)

    def derivative(self, function: Any) -> Self:
        return self.derived(self.ufl.derivative(self.form, function))

    def action(self, function: Any) -> Self:
        return self.derived(self.ufl.action(self.form, function))

    def moved(self, move: Move) -> Self:
        """Collective over this form's mesh; nothing that the new one does is."""
        for each in self.functions():
            move.coefficient(each)
        return type(self)(self.form, move.mesh, self._stand_ins, move)

    def element_degree(self) -> int:
        return int(self.ufl.algorithms.estimate_total_polynomial_degree(self.form.arguments()[0]))

    def quadrature_degree(self) -> int:
        """Return the highest that an integral states, or that the form compiler would guess."""
        guess = self.ufl.algorithms.estimate_total_polynomial_degree
        integrals = self.ufl.algorithms.expand_derivatives(self.form).integrals()
        return max(each.metadata().get(_DEGREE) or guess(each) for each in integrals)

    def with_quadrature(self, degree: int) -> Self:
        """Integrals that state a rule of their own, as for a lumped mass, keep it."""
        integrals = [
            each.reconstruct(metadata={_DEGREE: min(each.metadata().get(_DEGREE, degree), degree)})
            if each.metadata().keys() <= {_DEGREE}
            else each
            for each in self.form.integrals()
        ]
        return self.derived(self.ufl.Form(integrals))

    def identity(self) -> tuple[Any, ...]:
        """Return a key that two forms share only if they assemble to the same."""
        return (id(self),)

    def is_own_adjoint(self) -> bool:
        """Say whether a bilinear form is symmetric as written. Many that are do not show it."""
        test, trial = self.form.arguments()
        if self._space_of(test) != self._space_of(trial):
            return False
        form = self.ufl.algorithms.expand_derivatives(self.form)
        swapped = self.ufl.replace(form, {test: trial, trial: test})
        real = self.ufl.algorithms.remove_complex_nodes.remove_complex_nodes
        return bool(real(swapped).signature() == real(form).signature())

    def _frozen(self, symbol: Any) -> Any:
        return self._stand_ins.get(key_of(symbol), symbol)

    def _stand_in(self, symbol: Any) -> Any:
        return self._move.coefficient(self._frozen(symbol)) if self._move else self._frozen(symbol)


def key_of(symbol: Any) -> tuple[type, int]:
    """UFL may count its constants apart from its functions."""
    return type(symbol), symbol.count()
