"""Compiled forms whose constants, sources and expressions stay as they were when read."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dolfin as dl
import numpy as np
from dolfin.jit.jit import dolfin_pc, ffc_jit

from ....common import Array, InputError
from ...pde.accelerated.forms import Form, key_of
from ..factors import petsc_matrix
from ..form_language import expand_derivatives, ufl
from ..vectors import fill

_NODAL_FAMILIES = ("Lagrange", "Discontinuous Lagrange")
_BEYOND_ANY_THRESHOLD = 1e30


class Snapshots:
    """Copies of the user's coefficients. Equal copies, as of a steady source, are kept once."""

    def __init__(self, mesh: Any, unknowns: Sequence[Any]) -> None:
        self._mesh, self._unknowns = mesh, [each.vector() for each in unknowns]
        self._independent: set[int] = set()
        self._copies: dict[Any, Any] = {}
        self._spaces: dict[Any, Any] = {}

    def freeze(self, form: Any) -> FrozenForm:
        """Return the form with its coefficients' present values. Collective."""
        copies = {key_of(each): self._copy(each) for each in form.coefficients()}
        return FrozenForm(form, form.ufl_domain().ufl_cargo(), copies)

    def _copy(self, coefficient: Any) -> Any:
        if isinstance(coefficient, dl.Constant):
            values = coefficient.values()
            copy, space = dl.Constant(values.reshape(coefficient.ufl_shape)), coefficient.ufl_shape
            return self._copies.setdefault((space, values.tobytes()), copy)
        if isinstance(coefficient, dl.Function):
            if any(coefficient.vector().id() == each.id() for each in self._unknowns):
                return coefficient  # An unknown, or one of its components.
            copy = coefficient.copy(deepcopy=True)
        elif (cellwise := self._cellwise_space(coefficient.ufl_element())) is not None:
            copy = dl.interpolate(coefficient, cellwise)
            self._check_independent(coefficient, copy)
        else:
            return coefficient
        digest = hashlib.sha256(copy.vector().get_local().tobytes()).digest()
        digests = tuple(self._mesh.mpi_comm().allgather(digest))
        return self._copies.setdefault((copy.function_space().id(), digests), copy)

    def _check_independent(self, expression: Any, copy: Any) -> None:
        """Refuse an expression whose values follow the unknowns, which a copy would not."""
        if expression.count() in self._independent:
            return
        before, moved = [each.get_local() for each in self._unknowns], False
        for value in (_BEYOND_ANY_THRESHOLD, -_BEYOND_ANY_THRESHOLD):
            for vector in self._unknowns:
                fill(vector, np.full(vector.local_size(), value))
            found = dl.interpolate(expression, copy.function_space()).vector().get_local()
            moved |= not np.array_equal(found, copy.vector().get_local(), equal_nan=True)
        for vector, values in zip(self._unknowns, before, strict=True):
            fill(vector, values)
        if any(self._mesh.mpi_comm().allgather(moved)):
            raise InputError(
                "an Expression in the form holds the parameter or the state, which hides them from "
                "the form's derivatives. Write it in UFL, with dolfin.conditional for a threshold."
            )
        self._independent.add(expression.count())

    def _cellwise_space(self, element: Any) -> Any:
        """Return the space that holds just what dolfin reads of an expression on each cell."""
        cell = self._mesh.ufl_cell()
        if element.family() not in _NODAL_FAMILIES or not cell.is_simplex():
            return None
        degree, shape = key = element.degree(), element.value_shape()
        if key not in self._spaces:
            cellwise = ufl.FiniteElement("DG", cell, degree)
            if len(shape) == 1:
                cellwise = ufl.VectorElement(cellwise, dim=shape[0])
            elif shape:
                cellwise = ufl.TensorElement(cellwise, shape=shape)
            self._spaces[key] = dl.FunctionSpace(self._mesh, cellwise)
        return self._spaces[key]


class FrozenForm(Form):
    ufl = ufl

    def _space_of(self, argument: Any) -> Any:
        return argument.function_space()

    def _markers(self) -> dict[str, Any]:
        kinds = [
            each for by_kind in self.form.subdomain_data().values() for each in by_kind.items()
        ]
        return {kind: each for kind, each in kinds if each is not None}

    def derivative(self, function: Any) -> FrozenForm:
        return self.derived(dl.derivative(self.form, function))

    def functions(self) -> list[Any]:
        return [
            each
            for each in map(self._frozen, self.form.coefficients())
            if isinstance(each, dl.Function) and each.function_space().mesh().id() == self.mesh.id()
        ]

    def holds_parts(self) -> bool:
        return any(len(each.function_space().component()) for each in self.functions())

    def vector_assembler(self) -> Callable[[], Array]:
        tensor = dl.assemble(self.compiled)
        return lambda: dl.assemble(self.compiled, tensor=tensor).get_local()

    def new_matrix(self) -> tuple[Any, Any]:
        matrix = dl.assemble(self.compiled, keep_diagonal=self._is_square)
        return matrix, petsc_matrix(matrix)

    def assemble_into(self, matrix: Any) -> None:
        dl.assemble(self.compiled, tensor=matrix, keep_diagonal=self._is_square)

    @property
    def _is_square(self) -> bool:
        return len({each.id() for each in self.spaces}) == 1

    def kernels(self) -> int:
        """Return the address of a new UFC form, which the caller must own."""
        parameters = {"external_include_dirs": dolfin_pc["include_dirs"]}
        return int(ffc_jit(self.form, parameters, mpi_comm=self.mesh.mpi_comm())[0])

    @cached_property
    def compiled(self) -> Any:
        ufc = dl.cpp.fem.make_ufc_form(self.kernels())
        compiled = dl.cpp.fem.Form(ufc, [each._cpp_object for each in self.spaces])
        compiled.set_mesh(self.mesh)
        for i, each in enumerate(self._used_by(compiled)):
            compiled.set_coefficient(i, each.cpp_object())
        for kind, markers in self.markers.items():
            getattr(compiled, f"set_{kind}_domains")(markers)
        return compiled

    @cached_property
    def coefficients(self) -> list[Any]:
        return self._used_by(self.compiled)

    def _used_by(self, compiled: Any) -> list[Any]:
        positions = map(compiled.original_coefficient_position, range(compiled.num_coefficients()))
        return [self._stand_in(self.form.coefficients()[i]) for i in positions]

    def reads(self, function: Any) -> bool:
        return any(each is function for each in self.coefficients)

    def identity(self) -> tuple[Any, ...]:
        form = expand_derivatives(self.form)
        markers = [
            id(each) for by_kind in form.subdomain_data().values() for each in by_kind.values()
        ]
        stand_ins = (self._frozen(each).count() for each in form.coefficients())
        return (form.signature(), tuple(markers), *stand_ins)
