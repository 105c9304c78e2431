"""Forward, adjoint and Gauss-Newton solves of a problem's equations, on local arrays."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from hippylib import STATE

from ....common import Array
from .equations import Equations, Step
from .forms import FrozenForm
from .matrices import PetscMatrix, SerialMatrix, matrix_for
from .system import linear_system

Levels = dict[int, Array]
"""For each level, an array (directions, local unknowns); a level left out is zero."""

_BLOCK_ENTRIES = 2**23
"""The incremental states of one block of directions take at most 64 MB."""
_LARGEST_BLOCK = 32
"""Larger blocks leave the cache and gain nothing."""


class Solver:
    """Solves with forms compiled once, and with one factor for as long as the matrix stays.

    States are arrays (levels, local unknowns): one level for a steady problem, else one for each
    time, the first of them the initial state. All methods are collective over the mesh.
    """

    def __init__(self, problem: Any, iterative: bool = False) -> None:
        equations = self._equations = Equations(problem)
        self._steps, self._walls = equations.steps, equations.walls
        self._evolves = equations.initial_state is not None
        self.states = np.zeros((len(self._steps) + self._evolves, len(equations.state.values)))
        self._is_solved = False
        self._factorised: Any = None
        self._derivatives: dict[str, PetscMatrix | SerialMatrix] = {}
        self._derivatives_at: dict[str, Any] = {}

        # The system is analysed at values that have no special zeros or symmetries.
        for field in (equations.state, equations.previous, equations.parameter):
            field.set(0.5 + 0.01 * np.cos(np.arange(len(field.values)) ** 2))
        identities = {step.forms.matrix_identity for step in self._steps}
        n_solves = 1 if None in identities else max(2 * len(self._steps) // len(identities), 1)
        with np.errstate(all="ignore"):
            self._system = linear_system(
                self._steps[0].forms.matrix, equations.assembly, self._walls, n_solves, iterative
            )
        self.method = ("" if equations.is_linear else "Newton, ") + self._system.method

    def forward(self, parameter: Array, guess: Array | None = None) -> Array:
        """Return the states; Newton's method starts a steady problem from `guess`, or zero."""
        self._move(parameter)
        equations, states = self._equations, np.zeros(self.states.shape)
        start = equations.initial_state if self._evolves else guess
        state = states[0] = np.zeros(states.shape[1]) if start is None else start
        for level, step in enumerate(self._steps, self._evolves):
            if self._evolves:
                equations.previous.set(state)
            if equations.is_linear:
                self._assemble(step, level)
                state = self._solve(step.forms.load(), step.wall_values)
            else:
                state = self._newton(step, state)
            states[level] = state
        self.states, self._is_solved = states, True
        return states

    def is_solved_at(self, parameter: Array) -> bool:
        same = self._is_solved and np.array_equal(parameter, self._equations.parameter.values)
        return self._total(float(not same)) == 0

    def place(self, parameter: Array, states: Array, solved: bool = False) -> None:
        """Linearise about these from now on; `solved` says that they satisfy the equations."""
        if not self.is_solved_at(parameter) or self._total(float((states != self.states).any())):
            self._move(parameter)
            self.states, self._is_solved = states, solved

    def gradient(self, slopes: Array) -> Array:
        """Return a cost's gradient at the last forward solve, given its slopes by the states."""
        equations = self._equations
        gradient, carried = np.zeros(len(equations.parameter.values)), np.zeros(1)
        for level, step in self._backwards():
            self._enter(step, level)
            equations.adjoint.set(self._system.solve(-slopes[level] - carried, transpose=True))
            gradient += step.forms.gradient()
            if level > 1:
                carried = step.forms.carry_back()
        return gradient

    def steady_adjoint(self, load: Array) -> Array:
        self._enter(self._steps[0], 0)
        return self._system.solve(load.copy(), transpose=True)

    def steady_gradient(self, adjoint: Array) -> Array:
        self._equations.state.set(self.states[0])
        self._equations.adjoint.set(adjoint)
        return self._steps[0].forms.gradient()

    def gauss_newton(self, directions: Array, weigh: Callable[[Levels], Levels]) -> Array:
        """Apply JᵀWJ to each row, where J is the states' derivative at the last forward solve.

        `weigh` applies W.
        """
        equations = self._equations
        entries = len(self.states) * equations.spaces[STATE].dim() // equations.comm.size
        size = int(np.clip(_BLOCK_ENTRIES // max(entries, 1), 1, _LARGEST_BLOCK))
        actions = np.empty(directions.shape)
        for first in range(0, len(directions), size):
            # In Fortran order the sparse products and the factor take all rows at once.
            block = np.asfortranarray(directions[first : first + size])
            actions[first : first + size] = self._pull_back(weigh(self._push_forward(block)))
        return actions

    def _push_forward(self, directions: Array) -> Levels:
        """Return -J times the directions."""
        changes = {0: np.zeros((len(directions), self.states.shape[1]))} if self._evolves else {}
        for level, step in enumerate(self._steps, self._evolves):
            self._enter(step, level)
            load = self._derivative("by_parameter", step, level).apply(directions)
            if level > 1:
                load -= self._derivative("by_previous", step, level).apply(changes[level - 1])
            changes[level] = self._system.solve(load)
        return changes

    def _pull_back(self, slopes: Levels) -> Array | float:
        """Return -Jᵀ times the slopes, which are used up."""
        actions: Array | float = 0.0
        for level, step in self._backwards():
            if level not in slopes:  # Later than all observations.
                continue
            self._enter(step, level)
            adjoints = self._system.solve(slopes.pop(level), transpose=True)
            actions += self._derivative("by_parameter", step, level).apply(adjoints, True)
            if level > 1:
                carried = self._derivative("by_previous", step, level).apply(adjoints, True)
                slopes[level - 1] = slopes.get(level - 1, 0.0) - carried
        return actions

    def _newton(self, step: Step, state: Array) -> Array:
        """Follow dolfin's iteration, so as to reach the same solution where there are several."""
        settings, walls = self._equations.newton, self._walls
        goal = settings["absolute_tolerance"]
        for iteration in range(int(settings["maximum_iterations"]) + 1):
            self._equations.state.set(state)
            residual = step.forms.load()
            residual[walls] = state[walls] - step.wall_values
            size = np.sqrt(self._total(float(residual @ residual)))
            if size < goal:
                return state
            if not np.isfinite(size):
                break
            if iteration == 0:
                goal = max(goal, settings["relative_tolerance"] * size)
            self._assemble(step, level=None)
            state = state - settings["relaxation_parameter"] * self._solve(
                residual, residual[walls]
            )
        raise np.linalg.LinAlgError("Newton's method did not converge")

    def _solve(self, load: Array, wall_values: Array) -> Array:
        solution = self._system.solve(load - self._system.coupling(wall_values))
        solution[self._walls] = wall_values
        return solution

    def _move(self, parameter: Array) -> None:
        self._equations.parameter.set(parameter)
        self._is_solved, self._factorised, self._derivatives_at = False, None, {}

    def _enter(self, step: Step, level: int) -> None:
        """Linearise about one step of the last forward solve."""
        self._equations.state.set(self.states[level])
        if self._evolves:
            self._equations.previous.set(self.states[level - 1])
        self._assemble(step, level)

    def _assemble(self, step: Step, level: int | None) -> None:
        """Assemble the step's matrix unless it is in place; a Newton iterate has no level."""
        wanted = step.forms.matrix_identity or level
        if wanted is None or wanted != self._factorised:
            self._factorised = None
            self._system.assemble(step.forms.matrix)
            self._factorised = wanted

    def _derivative(self, name: str, step: Step, level: int) -> PetscMatrix | SerialMatrix:
        form: FrozenForm = getattr(step.forms, name)
        equations = self._equations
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
        comm = self._equations.comm
        return value if comm.size == 1 else float(comm.allreduce(value))
