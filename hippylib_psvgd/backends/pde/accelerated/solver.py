"""Forward, adjoint and Gauss-Newton solves of a problem's equations, on local arrays."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ....common import Array
from ....model.forward import blocks
from .equations import Equations, Step
from .forms import Form
from .matrices import PetscMatrix, SerialMatrix, matrix_for
from .newton import Newton
from .system import LinearSystem, linear_system

Levels = dict[int, Array]
"""For each level, an array (directions, local unknowns); a level left out is zero."""
Weigh = Callable[[Levels, Array], tuple[Levels, Array | float]]
"""A misfit's Hessian: from changes of the states and the parameter to those of its two slopes."""

_BLOCK_ENTRIES = 2**23
"""The incremental states of one block of directions take at most 64 MB."""
LARGEST_BLOCK = 32
"""Larger blocks leave the cache and gain nothing."""


class Solver:
    """Solves with forms compiled once, and with one factor for as long as the matrix stays.

    States are arrays (levels, local unknowns): one level for a steady problem, else one for each
    time, the first of them the initial state. All methods are collective over the mesh.
    With the equations and the `system` of `in_lanes`, every array has a last axis for the lanes.
    """

    def __init__(
        self, equations: Equations, iterative: bool = False, system: LinearSystem | None = None
    ) -> None:
        self.equations = equations
        self._steps, self._walls = equations.steps, equations.walls
        self._evolves = equations.initial_state is not None
        self.states = np.zeros((len(self._steps) + self._evolves, *equations.state.values.shape))
        self._is_solved = False
        self.was_rescued = False
        """Whether the last forward solve succeeded where dolfin's iteration fails."""
        self.lanes: Solver | None = None
        self.lenders: list[Solver] = []
        """Solvers with the same matrix, whose factor serves this one at the same parameter."""
        self._factorised: Any = None
        self._derivatives: dict[str, PetscMatrix | SerialMatrix] = {}
        self._derivatives_at: dict[str, Any] = {}
        self.system = self._in_use = system or self._analysed(iterative)
        self.method = ("" if equations.is_linear else "Newton, ") + self.system.method

    def _analysed(self, iterative: bool) -> LinearSystem:
        equations = self.equations
        self.move_to_probe()
        identities = {step.forms.matrix_identity for step in self._steps}
        n_solves = 1 if None in identities else max(2 * len(self._steps) // len(identities), 1)
        with np.errstate(all="ignore"):
            return linear_system(
                self._steps[0].forms.matrix, equations.assembly, self._walls, n_solves, iterative
            )

    def move_to_probe(self) -> None:
        """Give the fields values that have no special zeros or symmetries."""
        for field in self.equations.fields():
            field.set(0.5 + 0.01 * np.cos(np.arange(len(field.values)) ** 2))
        self._move(self.equations.parameter.values.copy())

    def imitate(self, parameter: Array, states: Array, with_load: bool) -> None:
        """Stand in for another solver than dolfin's, which found `states` at `parameter`.

        Newton's method is then safeguarded from its first step, and starts a steady problem from
        those states. `with_load` adds the fixed load that makes them solve the equations, for a
        source that is not in the form.
        """
        self._move(parameter)
        self.equations.reference = states[0]
        for i, step in enumerate(self._steps if with_load else []):
            self._set_states(states, i + self._evolves)
            self._steps[i] = replace(step, extra_load=step.forms.residual())

    def start_from(self, parameter: Array) -> None:
        """Begin a steady Newton iteration from the solution at this parameter, if it has one."""
        equations = self.equations
        if not (equations.is_linear or self._evolves):
            with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                equations.reference = self.forward(parameter)[0]

    def forward(self, parameter: Array, guess: Array | None = None) -> Array:
        """Return the states. `guess` is the initial state, or the start of a steady iteration."""
        self._move(parameter)
        equations, states = self.equations, np.zeros(self.states.shape)
        start = equations.initial_state if guess is None else guess
        if equations.reference is not None and not self._evolves:
            start = equations.reference
        states[0] = 0.0 if start is None else start
        state, self.was_rescued = states[0].copy(), False
        for level, step in enumerate(self._steps, self._evolves):
            if self._evolves:
                equations.previous.set(state)
            if equations.is_linear:
                self._assemble(step, level)
                load = step.forms.assembled(step.forms.load) + step.extra_load
                state = self._solve(load, step.wall_values)
            elif equations.is_coarse:
                state, serves_the_adjoint = self._newton(step).closely(state)
                if serves_the_adjoint and step.forms.matrix_identity is None:
                    self._factorised = level
            elif equations.reference is not None:
                state = self._newton(step).safeguarded(state)
            else:
                state, rescued = self._newton(step).as_dolfin(state, equations.newton)
                self.was_rescued |= rescued
            states[level] = state
        self.states, self._is_solved = states, True
        return states

    def is_solved_at(self, parameter: Array) -> bool:
        return self._is_solved and self._is_at(parameter)

    def _is_at(self, parameter: Array) -> bool:
        same = np.array_equal(parameter, self.equations.parameter.values)
        return self._total(float(not same)) == 0

    def place(self, parameter: Array, states: Array, solved: bool = False) -> None:
        """Linearise about these from now on; `solved` says that they satisfy the equations."""
        if not self.is_solved_at(parameter) or self._total(float((states != self.states).any())):
            self._move(parameter)
            self.states, self._is_solved = states, solved

    def gradient(self, slopes: Array) -> Array:
        """Return a cost's gradient at the last forward solve, given its slopes by the states."""
        return self.gradient_by_adjoints(self.adjoints(-slopes))

    def adjoints(self, loads: Array) -> Array:
        """Solve the adjoint equations about the present states."""
        adjoints, carried = np.zeros(loads.shape), np.zeros(1)
        for level, step in self._backwards():
            self._enter(step, level)
            adjoints[level] = self._in_use.solve(loads[level] - carried, transpose=True)
            if level > 1:
                self.equations.adjoint.set(adjoints[level])
                carried = step.forms.assembled(step.forms.carried)
        return adjoints

    def gradient_by_adjoints(self, adjoints: Array) -> Array:
        gradient = np.zeros(self.equations.parameter.values.shape)
        for level, step in self._backwards():
            self._set_states(self.states, level)
            self.equations.adjoint.set(adjoints[level])
            gradient += step.forms.assembled(step.forms.gradient)
        return gradient

    def gauss_newton(self, directions: Array, weigh: Weigh) -> Array:
        """Apply JᵀWJ to each row, about the last forward solve.

        J is the derivative of the states and the parameter by the parameter; `weigh` applies W.
        """
        actions = np.empty(directions.shape)
        for rows in self._blocks(len(directions)):
            # In Fortran order the sparse products and the factor take all rows at once.
            block = np.asfortranarray(directions[rows])
            slopes, direct = weigh(self._push_forward(block), -block)
            actions[rows] = self._pull_back(slopes) - direct
        return actions

    def gradients(self, count: int, slopes_of: Callable[[slice], Array]) -> Array:
        """Return the gradients of many costs at the last forward solve.

        `slopes_of` gives those of some of them by the states, as (levels, unknowns, costs).
        """
        gradients = np.empty((count, len(self.equations.parameter.values)))
        for rows in self._blocks(count):
            gradients[rows] = -self._pull_back(dict(enumerate(slopes_of(rows).swapaxes(1, 2))))
        return gradients

    def _blocks(self, count: int) -> list[slice]:
        entries = int(self._total(self.states.size)) // self.equations.comm.size
        return blocks(count, int(np.clip(_BLOCK_ENTRIES // max(entries, 1), 1, LARGEST_BLOCK)))

    def _push_forward(self, directions: Array) -> Levels:
        """Return -J times the directions."""
        changes = {0: np.zeros((len(directions), self.states.shape[1]))} if self._evolves else {}
        for level, step in enumerate(self._steps, self._evolves):
            self._enter(step, level)
            load = self._derivative("by_parameter", step, level).apply(directions)
            if level > 1:
                load -= self._derivative("by_previous", step, level).apply(changes[level - 1])
            changes[level] = self._in_use.solve(load)
        return changes

    def _pull_back(self, slopes: Levels) -> Array | float:
        """Return -Jᵀ times the slopes, which are used up."""
        actions: Array | float = 0.0
        for level, step in self._backwards():
            if level not in slopes:  # Later than all observations.
                continue
            self._enter(step, level)
            adjoints = self._in_use.solve(slopes.pop(level), transpose=True)
            actions += self._derivative("by_parameter", step, level).apply(adjoints, True)
            if level > 1:
                carried = self._derivative("by_previous", step, level).apply(adjoints, True)
                slopes[level - 1] = slopes.get(level - 1, 0.0) - carried
        return actions

    def _newton(self, step: Step) -> Newton:
        field, walls = self.equations.state, self._walls
        linearised: Array | None = None

        def residual(state: Array) -> Array:
            field.set(state)
            values = step.forms.residual() - step.extra_load
            values[walls] = state[walls] - step.wall_values
            return values

        def linearise(state: Array) -> None:
            nonlocal linearised
            if state is not linearised:
                field.set(state)
                self._assemble(step, level=None)
                linearised = state

        def as_measured(residual: Array) -> Array:
            lifted = residual - self._in_use.coupling(residual[walls])
            lifted[walls] = self.equations.wall_weights * residual[walls]
            return lifted

        def norm(values: Array) -> Any:
            if values.ndim > 1:
                return np.sqrt(np.einsum("ij,ij->j", values, values))
            return self._total(float(values @ values)) ** 0.5

        return Newton(residual, linearise, self._correction, norm, as_measured)

    def correction_at(self, level: int, residual: Array) -> Array:
        """Return Newton's step for a residual, about one level of the last forward solve."""
        self._enter(self._steps[level - self._evolves], level)
        return self._correction(residual)

    def _correction(self, residual: Array) -> Array:
        """Return the change of state that makes this residual, by the matrix that is in place."""
        return self._solve(residual, residual[self._walls])

    def _solve(self, load: Array, wall_values: Array) -> Array:
        solution = self._in_use.solve(load - self._in_use.coupling(wall_values))
        solution[self._walls] = wall_values
        return solution

    def _move(self, parameter: Array) -> None:
        self.equations.parameter.set(parameter)
        self._is_solved, self._factorised, self._derivatives_at = False, None, {}

    def _enter(self, step: Step, level: int) -> None:
        """Linearise about one step of the last forward solve."""
        self._set_states(self.states, level)
        self._assemble(step, level)

    def _set_states(self, states: Array, level: int) -> None:
        self.equations.state.set(states[level])
        if self._evolves:
            self.equations.previous.set(states[level - 1])

    def _assemble(self, step: Step, level: int | None) -> None:
        """Assemble the step's matrix unless it is in place; a Newton iterate has no level."""
        for each in self.lenders:
            if each._factorised is not None and each._is_at(self.equations.parameter.values):
                self._in_use = each.system
                return
        self._in_use, wanted = self.system, step.forms.matrix_identity or level
        if wanted is None or wanted != self._factorised:
            self._factorised = None
            self.system.assemble(step.forms.matrix)
            self._factorised = wanted

    def _derivative(self, name: str, step: Step, level: int) -> PetscMatrix | SerialMatrix:
        form: Form = getattr(step.forms, name)
        equations = self.equations
        changes = form.reads(equations.state.function) or form.reads(equations.previous.function)
        wanted = level if changes else form
        if name not in self._derivatives:
            self._derivatives[name] = matrix_for(form, equations.assembly)
        if self._derivatives_at.get(name) != wanted:
            self._derivatives[name].assemble(form)
            self._derivatives_at[name] = wanted
        return self._derivatives[name]

    def _backwards(self) -> list[tuple[int, Step]]:
        return list(enumerate(self._steps, self._evolves))[::-1]

    def _total(self, value: float) -> float:
        comm = self.equations.comm
        return value if comm.size == 1 else float(comm.allreduce(value))
