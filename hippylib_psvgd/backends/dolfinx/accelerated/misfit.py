"""A misfit that is a UFL form of the state and the parameter, compiled once."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ....common import Array
from ...pde.accelerated.matrices import PetscMatrix, SerialMatrix, matrix_for
from ...pde.adapter import PARAMETER, STATE
from ...pde.misfits import Hessian
from ...pde.move import Move
from .equations import Field
from .forms import FrozenForm, Snapshots, is_zero


class FormMisfit:
    """`fields` are its own state and parameter."""

    def __init__(self, form: FrozenForm, fields: list[Field], assembly: Any) -> None:
        self.form, self._fields, self._assembly = form, fields, assembly
        self.forms: list[Any] = [form]
        self._slopes = {
            i: assembly.vector(slope)
            for i in (STATE, PARAMETER)
            if (slope := self._derivative(i)) is not None
        }

    @classmethod
    def read(cls, form_of: Callable[[Any, Any], Any], equations: Any) -> FormMisfit:
        fields = [Field(equations.spaces[i]) for i in (STATE, PARAMETER)]
        unknowns = [field.function for field in fields]
        form = Snapshots(equations.spaces[STATE].mesh, unknowns).freeze(form_of(*unknowns))
        return cls(form, fields, equations.assembly)

    def moved(self, move: Move, fine: Any, coarse: Any) -> FormMisfit:
        fields = [Field(move.space(f.function.function_space), f.symbol) for f in self._fields]
        for field in fields:
            move.replace(field.symbol, field.function)
        return FormMisfit(self.form.moved(move), fields, coarse.assembly)

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        costs, slopes = np.zeros(len(parameters)), np.zeros(states.shape)
        direct = np.zeros(parameters.shape)
        for i, parameter in enumerate(parameters):
            self._set(states[0, :, i], parameter)
            costs[i] = self._assembly.comm.allreduce(fem.assemble_scalar(self.form.compiled))
            for by, assemble in self._slopes.items():
                (slopes[0, :, i] if by == STATE else direct[i])[:] = assemble()
        return costs, slopes, direct

    def hessian(self, states: Array, parameter: Array) -> Hessian:
        self._set(states[0], parameter)
        for form, matrix in self._blocks.values():
            matrix.assemble(form)
        return self._weigh

    def _weigh(self, changes: Array, directions: Array) -> tuple[Array, Array]:
        given = changes[0], directions
        found = [np.zeros(each.shape) for each in given]
        for (i, j), (_, matrix) in self._blocks.items():
            found[i] += matrix.apply(given[j])
        return found[STATE][None], found[PARAMETER]

    @cached_property
    def _blocks(self) -> dict[tuple[int, ...], tuple[FrozenForm, PetscMatrix | SerialMatrix]]:
        return {
            block: (form, matrix_for(form, self._assembly))
            for block in product(self._slopes, repeat=2)
            if (form := self._derivative(*block)) is not None
        }

    def _derivative(self, *by: int) -> FrozenForm | None:
        form = self.form.form
        for i in by:
            form = ufl.derivative(form, self._fields[i].symbol)
        return None if is_zero(form) else self.form.derived(form)

    def _set(self, state: Array, parameter: Array) -> None:
        self._fields[STATE].set(state)
        self._fields[PARAMETER].set(parameter)
