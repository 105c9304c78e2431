"""A hIPPYlib problem's equations, read once: one step if it is steady, else one for each time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ....common import Array
from ...pde.accelerated import equations as shared
from ...pde.accelerated.equations import Forms, Step
from ..form_language import expand_derivatives, has_one_arity
from ..vectors import cell_dofs, entries, fill
from .assembly import Assembly
from .forms import FrozenForm, Snapshots


class Field:
    """A function that the forms read, set from local arrays."""

    def __init__(self, space: Any, symbol: Any = None) -> None:
        self.function = dl.Function(space)
        self.symbol = self.function if symbol is None else symbol
        self.values = entries(self.function.vector())
        self._serial = space.mesh().mpi_comm().size == 1

    def set(self, values: Array) -> None:
        if self._serial:
            self.values[:] = values
        else:
            fill(self.function.vector(), values)


def _read_forms(equations: Equations, residual: Callable[[Any, Any], FrozenForm]) -> Forms:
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
        return Forms(equations, matrix, whole, residual(state, adjoint))
    matrix, load = whole.derived(dl.lhs(whole.form)), dl.rhs(whole.form)
    load = None if load.empty() else whole.derived(load)
    return Forms(equations, matrix, load, residual(state, adjoint))


def _cells_of_each(space: Any) -> Array:
    """Count the cells around each of this process's unknowns. Collective."""
    mesh, dofmap = space.mesh(), space.dofmap()
    own = cell_dofs(space)[: mesh.topology().ghost_offset(mesh.topology().dim())].ravel()
    numbers = dofmap.tabulate_local_to_global_dofs().astype(int)[own]
    counts = mesh.mpi_comm().allreduce(np.bincount(numbers, minlength=space.dim()))
    return counts[slice(*dofmap.ownership_range())]


class Equations(shared.Equations):
    """What a stock steady or time-dependent problem solves, with its constants as they are now."""

    def __init__(self, problem: Any) -> None:
        mesh = problem.Vh[STATE].mesh()
        super().__init__(problem.Vh, bool(problem.is_fwd_linear), Assembly(mesh))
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
        if not self.is_linear:  # dolfin adds a condition's equation once for each cell.
            self.wall_weights = _cells_of_each(problem.Vh[STATE])[self.walls]

    def _read_steady(self, problem: Any) -> list[Step]:
        def residual(u: Any, p: Any) -> FrozenForm:
            return self._snapshots.freeze(problem.varf_handler(u, self.parameter.function, p))

        return [Step(_read_forms(self, residual), self._read_walls(problem.bc))]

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
                known[identity] = _read_forms(self, residual)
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
