"""A hIPPYlib problem's equations, read once: one step if it is steady, else one for each time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ....common import Array
from ..form_language import expand_derivatives, has_one_arity, ufl
from ..vectors import entries, fill
from .assembly import Assembly
from .forms import FrozenForm, Move, Snapshots

_NEWTON_SETTINGS = {
    "relative_tolerance": 1e-9,
    "absolute_tolerance": 1e-10,
    "maximum_iterations": 50,
    "relaxation_parameter": 1.0,
}
"""dolfin's defaults."""


class Field:
    """A function that the forms read, set from local arrays."""

    def __init__(self, space: Any, symbol: Any = None) -> None:
        self.function = dl.Function(space)
        self.symbol = self.function if symbol is None else symbol
        """What the forms know it as: on a coarse mesh, the fine one's function."""
        self.values = entries(self.function.vector())
        self._serial = space.mesh().mpi_comm().size == 1

    def set(self, values: Array) -> None:
        if self._serial:
            self.values[:] = values
        else:
            fill(self.function.vector(), values)


class Forms:
    """One step's residual R(state, previous state, parameter), and its derivatives.

    Each is spelt as hIPPYlib spells it, since the spelling decides the quadrature.
    """

    def __init__(
        self, equations: Equations, matrix: FrozenForm, load: FrozenForm | None, weak: FrozenForm
    ) -> None:
        self._equations, self.matrix, self._weak = equations, matrix, weak
        self.load = load
        """The right-hand side, or None for zero; of a nonlinear problem, the residual."""
        self.gradient = weak.derivative(equations.parameter.symbol)
        changes = any(matrix.reads(each.function) for each in (equations.state, equations.previous))
        self.matrix_identity = None if changes else matrix.identity()
        """The same for all steps whose matrix is; None if the matrix changes with the state."""
        self._vectors: dict[FrozenForm, Callable[[], Array]] = {}
        for each in filter(None, (load, self.gradient)):
            self._vectors[each] = equations.assembly.vector(each)

    @classmethod
    def read(cls, equations: Equations, residual: Callable[[Any, Any], FrozenForm]) -> Forms:
        state, adjoint, spaces = equations.state.symbol, equations.adjoint.symbol, equations.spaces
        trial, test = dl.TrialFunction(spaces[STATE]), dl.TestFunction(spaces[ADJOINT])

        def tested(u: Any) -> FrozenForm:
            whole = residual(u, test)
            if has_one_arity(whole.form, test):
                return whole
            # A term that lacks the adjoint is no part of the equations.
            weak = residual(u, adjoint)
            return weak.derived(expand_derivatives(dl.derivative(weak.form, adjoint, test)))

        whole = tested(trial if equations.is_linear else state)
        if not equations.is_linear:
            matrix = whole.derived(dl.derivative(whole.form, state, trial))
            return cls(equations, matrix, whole, residual(state, adjoint))
        matrix, load = whole.derived(dl.lhs(whole.form)), dl.rhs(whole.form)
        load = None if load.empty() else whole.derived(load)
        return cls(equations, matrix, load, residual(state, adjoint))

    def moved(self, equations: Equations, move: Move) -> Forms:
        load = self.load and self.load.moved(move)
        return Forms(equations, self.matrix.moved(move), load, self._weak.moved(move))

    def assembled(self, form: FrozenForm | None) -> Array:
        """Return one of the linear forms at the present fields."""
        if form is None:
            return np.zeros(len(self._equations.adjoint.values))
        if form not in self._vectors:
            self._vectors[form] = self._equations.assembly.vector(form)
        return self._vectors[form]()

    def residual(self) -> Array:
        """Assemble R at the present state."""
        load = self.assembled(self.load)
        return self.assembled(self._product) - load if self._equations.is_linear else load

    @cached_property
    def _product(self) -> FrozenForm:
        state = self._equations.state.symbol
        return self.matrix.derived(ufl.action(self.matrix.form, state), state)

    @cached_property
    def carried(self) -> FrozenForm:
        """The adjoint times the residual's derivative by the previous state."""
        return self._weak.derivative(self._equations.previous.symbol)

    @cached_property
    def by_parameter(self) -> FrozenForm:
        return self._derivative(self._equations.parameter)

    @cached_property
    def by_previous(self) -> FrozenForm:
        return self._derivative(self._equations.previous)

    def _derivative(self, field: Field) -> FrozenForm:
        return self._weak.derivative(self._equations.adjoint.symbol).derivative(field.symbol)


@dataclass(frozen=True)
class Step:
    forms: Forms
    wall_values: Array


class Equations:
    """What a stock steady or time-dependent problem solves, with its constants as they are now."""

    def __init__(self, problem: Any) -> None:
        self.spaces, self.is_linear = problem.Vh, bool(problem.is_fwd_linear)
        mesh = problem.Vh[STATE].mesh()
        self.comm, self.assembly = mesh.mpi_comm(), Assembly(mesh)
        self.initial_state: Array | None = None
        self.newton = dict(_NEWTON_SETTINGS)
        # Made in hIPPYlib's order, the functions give forms that it has compiled already.
        if isinstance(problem, hp.TimeDependentPDEVariationalProblem):
            fields = [Field(problem.Vh[i]) for i in (STATE, PARAMETER, STATE, ADJOINT)]
            self.previous, self.parameter, self.state, self.adjoint = fields
            read = self._read_time_steps
        else:
            fields = [Field(problem.Vh[i]) for i in (STATE, PARAMETER, ADJOINT, STATE)]
            self.state, self.parameter, self.adjoint, self.previous = fields
            read = self._read_steady
        self._snapshots = Snapshots(mesh, [field.function for field in fields])
        self.steps = read(problem)

    def fields(self) -> tuple[Field, Field, Field, Field]:
        return self.state, self.parameter, self.adjoint, self.previous

    def forms(self) -> list[FrozenForm]:
        """Return the forms that a cost and its gradient assemble."""
        distinct = dict.fromkeys(step.forms for step in self.steps)
        found = (form for each in distinct for form in (each.matrix, each.load, each.gradient))
        return [*filter(None, found)]

    def moved(self, move: Move) -> Equations:
        """Return the same equations on another mesh. Collective over this one."""
        other, states = copy.copy(self), move.pair(self.spaces[STATE])
        other.spaces = [*map(move.space, self.spaces)]
        other.comm, other.assembly = move.mesh.mpi_comm(), Assembly(move.mesh)
        other.state, other.parameter, other.adjoint, other.previous = (
            Field(other.spaces[i], each.symbol)
            for i, each in zip((STATE, PARAMETER, ADJOINT, STATE), self.fields(), strict=True)
        )
        for field in other.fields():
            move.replace(field.symbol, field.function)
        if self.initial_state is not None:
            other.initial_state = states.projected(self.initial_state)
        other.walls, sources = states.walls(self.walls)
        distinct = dict.fromkeys(step.forms for step in self.steps)
        forms = {each: each.moved(other, move) for each in distinct}
        other.steps = [
            Step(forms[step.forms], np.concatenate(self.comm.allgather(step.wall_values))[sources])
            for step in self.steps
        ]
        return other

    def _read_steady(self, problem: Any) -> list[Step]:
        def residual(u: Any, p: Any) -> FrozenForm:
            return self._snapshots.freeze(problem.varf_handler(u, self.parameter.function, p))

        return [Step(Forms.read(self, residual), self._read_walls(problem.bc))]

    def _read_time_steps(self, problem: Any) -> list[Step]:
        self.initial_state = problem.init_cond.vector().get_local()
        chosen = problem.parameters["newton_solver"]
        self.newton |= {name: chosen[name] for name in self.newton if chosen[name] is not None}
        steps: list[Step] = []
        known: dict[Any, Forms] = {}
        for time in problem.times[1:]:

            def residual(u: Any, p: Any, time: float = time) -> FrozenForm:
                form = problem.varf(u, self.previous.function, self.parameter.function, p, time)
                problem._set_time(problem.fwd_bc, time)
                return self._snapshots.freeze(form)

            identity = residual(self.state.function, self.adjoint.function).identity()
            if identity not in known:
                known[identity] = Forms.read(self, residual)
            steps.append(Step(known[identity], self._read_walls(problem.fwd_bc)))
        return steps

    def _read_walls(self, conditions: Any) -> Array:
        """Note which unknowns the Dirichlet conditions fix, and return their values."""
        marks = self.state.function.vector().copy()
        fill(marks, np.full(marks.local_size(), np.nan))
        for condition in conditions or []:
            condition.apply(marks)
        self.walls = np.flatnonzero(~np.isnan(marks.get_local()))
        return marks.get_local()[self.walls]
