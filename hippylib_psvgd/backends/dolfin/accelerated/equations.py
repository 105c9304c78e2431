"""A hIPPYlib problem's equations, read once: one step if it is steady, else one for each time."""

from __future__ import annotations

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
from .forms import FrozenForm, Snapshots

_NEWTON_SETTINGS = {
    "relative_tolerance": 1e-9,
    "absolute_tolerance": 1e-10,
    "maximum_iterations": 50,
    "relaxation_parameter": 1.0,
}
"""dolfin's defaults."""


class Field:
    """A function that the forms read, set from local arrays."""

    def __init__(self, space: Any) -> None:
        self.function = dl.Function(space)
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

    def __init__(self, equations: Equations, residual: Callable[[Any, Any], FrozenForm]) -> None:
        self._equations, assembly = equations, equations.assembly
        state, spaces = equations.state.function, equations.spaces
        trial, test = dl.TrialFunction(spaces[STATE]), dl.TestFunction(spaces[ADJOINT])

        def tested(u: Any) -> FrozenForm:
            whole = residual(u, test)
            if has_one_arity(whole.form, test):
                return whole
            # A term that lacks the adjoint is no part of the equations.
            weak, adjoint = residual(u, equations.adjoint.function), equations.adjoint.function
            return weak.derived(expand_derivatives(dl.derivative(weak.form, adjoint, test)))

        if equations.is_linear:
            whole = tested(trial)
            self.matrix, load = whole.derived(dl.lhs(whole.form)), dl.rhs(whole.form)
            nothing = np.zeros(len(equations.adjoint.values))
            self.load = nothing.copy if load.empty() else assembly.vector(whole.derived(load))
        else:
            whole = tested(state)
            self.matrix = whole.derived(dl.derivative(whole.form, state, trial))
            self.load = self.residual = assembly.vector(whole)
        self._weak = residual(state, equations.adjoint.function)
        self.gradient = assembly.vector(self._weak.derivative(equations.parameter.function))
        changes = any(map(self.matrix.reads, (state, equations.previous.function)))
        self.matrix_identity = None if changes else self.matrix.identity()
        """The same for all steps whose matrix is; None if the matrix changes with the state."""

    @cached_property
    def residual(self) -> Callable[[], Array]:
        """Assemble R at the present state."""
        state = self._equations.state.function
        product = self._equations.assembly.vector(
            self.matrix.derived(ufl.action(self.matrix.form, state), state)
        )
        return lambda: product() - self.load()

    @cached_property
    def carry_back(self) -> Callable[[], Array]:
        """Assemble the adjoint times the residual's derivative by the previous state."""
        previous = self._equations.previous.function
        return self._equations.assembly.vector(self._weak.derivative(previous))

    @cached_property
    def by_parameter(self) -> FrozenForm:
        return self._derivative(self._equations.parameter)

    @cached_property
    def by_previous(self) -> FrozenForm:
        return self._derivative(self._equations.previous)

    def _derivative(self, field: Field) -> FrozenForm:
        return self._weak.derivative(self._equations.adjoint.function).derivative(field.function)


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

    def _read_steady(self, problem: Any) -> list[Step]:
        def residual(u: Any, p: Any) -> FrozenForm:
            return self._snapshots.freeze(problem.varf_handler(u, self.parameter.function, p))

        return [Step(Forms(self, residual), self._read_walls(problem.bc))]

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
                known[identity] = Forms(self, residual)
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
