"""Compiled forms whose constants and sources stay as they were when read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
import ufl.algorithms.remove_complex_nodes
from dolfinx import fem, la
from dolfinx.fem.forms import get_integration_domains
from ufl.algorithms import expand_derivatives

from ....common import Array
from ...pde.accelerated.forms import Form, key_of
from ..vectors import owned


def assembled_matrix(form: Any) -> Any:
    matrix = dolfinx.fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix


def is_zero(form: Any) -> bool:
    return not isinstance(form, ufl.Form) or expand_derivatives(form).empty()


def tested(weak: Any, adjoint: Any) -> Any:
    """Return the equations in a weak form. A term that lacks the adjoint is no part of them."""
    return expand_derivatives(ufl.derivative(weak, adjoint))


class Snapshots:
    """Copies of the user's coefficients and constants; the `unknowns` stay themselves."""

    def __init__(self, mesh: Any, unknowns: Sequence[Any]) -> None:
        self._mesh, self._unknowns = mesh, unknowns

    def freeze(self, form: Any) -> FrozenForm:
        """Collective."""
        symbols = *form.coefficients(), *form.constants()
        copies = {key_of(each): self._copy(each) for each in symbols}
        return FrozenForm(form, self._mesh, copies)

    def _copy(self, coefficient: Any) -> Any:
        if isinstance(coefficient, fem.Constant):
            return fem.Constant(self._mesh, coefficient.value.copy())
        # A part of a function, from sub(), holds the whole function's vector.
        if any(coefficient.x is each.x for each in self._unknowns):
            return coefficient
        values = la.vector(coefficient.x.index_map, coefficient.x.block_size)
        values.array[:] = coefficient.x.array
        return fem.Function(coefficient.function_space, values)


class FrozenForm(Form):
    ufl = ufl

    def _space_of(self, argument: Any) -> Any:
        return argument.ufl_function_space()

    def _markers(self) -> dict[str, Any]:
        (by_kind,) = self.form.subdomain_data().values()
        return {kind: each[0] for kind, each in by_kind.items() if each[0] is not None}

    def functions(self) -> list[Any]:
        return [*map(self._frozen, self.form.coefficients())]

    def holds_parts(self) -> bool:
        return any(len(each.function_space.component()) for each in self.functions())

    @cached_property
    def kernels(self) -> Any:
        return fem.compile_form(self.mesh.comm, self.form, {"scalar_type": np.float64})

    def integrals(self, kind: str) -> dict[int, int]:
        """Return the subdomain of each kernel of a kind, by its index; -1 is the whole mesh."""
        compiled, number = self.kernels.ufcx_form, getattr(fem.IntegralType, kind).value
        first, last = (compiled.form_integral_offsets[i] for i in (number, number + 1))
        return {i: compiled.form_integral_ids[i] for i in range(first, last)}

    def subdomains(self, kind: str) -> list[tuple[int, Array]]:
        """Return each marked subdomain's number and its entities, as dolfinx lists them."""
        numbers = sorted(set(self.integrals(kind).values()))
        integral_type = getattr(fem.IntegralType, kind)
        return get_integration_domains(integral_type, self.markers.get(kind), numbers)

    @cached_property
    def compiled(self) -> Any:
        subdomains = {getattr(fem.IntegralType, k): self.subdomains(k) for k in self.markers}
        functions, constants = (
            {each: self._stand_in(each) for each in symbols}
            for symbols in (self.form.coefficients(), self.form.constants())
        )
        return fem.create_form(
            self.kernels, self.spaces, self.mesh, subdomains, functions, constants
        )

    @cached_property
    def coefficients(self) -> list[Any]:
        compiled, symbols = self.kernels.ufcx_form, self.form.coefficients()
        used = [
            compiled.original_coefficient_positions[i] for i in range(compiled.num_coefficients)
        ]
        return [*map(self._stand_in, [*(symbols[i] for i in used), *self.form.constants()])]

    def reads(self, function: Any) -> bool:
        return any(getattr(each, "x", None) is function.x for each in self.coefficients)

    def vector_assembler(self) -> Callable[[], Array]:
        vector = fem.assemble_vector(self.compiled)

        def assemble() -> Array:
            vector.array[:] = 0.0
            fem.assemble_vector(vector.array, self.compiled)
            vector.scatter_reverse(la.InsertMode.add)
            return owned(vector).copy()

        return assemble

    def new_matrix(self) -> tuple[Any, Any]:
        matrix = dolfinx.fem.petsc.create_matrix(self.compiled)
        self.assemble_into(matrix)
        return matrix, matrix

    def assemble_into(self, matrix: Any) -> None:
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, self.compiled)
        matrix.assemble()
