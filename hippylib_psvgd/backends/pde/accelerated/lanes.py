"""The forward and adjoint solves of several particles, one in each lane of a vector instruction.

It follows `Solver` step by step, for symmetric positive definite matrices on a small serial mesh.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ....common import Array
from ....sparse.factor import lane_count, lane_zeros
from .equations import Step
from .forms import Form
from .solver import Solver
from .system import SerialSystem

_FEWEST_CELLS = 400
"""On fewer, the kernels do not repay their compilation."""
_MOST_FLOPS = 3e7
"""A larger factor's fronts fill the lanes by themselves, and several of it outgrow the cache."""
_MOST_STATES = 2**20


class LaneSolver:
    """Arrays are (unknowns, lanes)."""

    @classmethod
    def beside(cls, solver: Solver) -> LaneSolver | None:
        equations, system = solver.equations, solver.system
        if not (
            isinstance(system, SerialSystem)
            and system.cholesky_flops() <= _MOST_FLOPS
            and equations.assembly.n_cells >= _FEWEST_CELLS
            and solver.states.size <= _MOST_STATES
            and not solver.imitates
            and all(map(equations.assembly.can_loop, equations.forms()))
            and not any(form.holds_parts() for form in equations.forms())
        ):
            return None
        return cls(solver, system)

    def __init__(self, solver: Solver, system: SerialSystem) -> None:
        equations = self._equations = solver.equations
        self._system, self._shape, self.width = system, solver.states.shape, lane_count()
        self._evolves = equations.initial_state is not None
        self._fields = {
            id(field.function): lane_zeros(len(field.values)) for field in equations.fields()
        }
        self._state, self._parameter, self._adjoint, self._previous = self._fields.values()
        self._loops: dict[Form, Callable[[], Array]] = {}
        self._states = np.zeros((*self._shape, self.width))
        self._factorised: object = None
        self._solve: Callable[[Array, Array | None], Array]

    def forward(self, parameters: Array) -> Array | None:
        """Return the states, (levels, unknowns, particles); None unless all were solved."""
        self._parameter[:] = parameters[np.arange(self.width) % len(parameters)].T
        states, start, self._factorised = self._states, self._equations.initial_state, None
        states[0] = 0.0 if start is None else start[:, None]
        for level, step in enumerate(self._equations.steps, self._evolves):
            self._previous[:] = self._state[:] = states[level - self._evolves]
            if self._equations.is_linear:
                self._factorise(step, level)
                load = self._assemble(step.forms.load)
                states[level] = self._solve(load, step.wall_values[:, None])
            elif self._newton(step):
                states[level] = self._state
            else:
                return None
        return states[..., : len(parameters)] if np.isfinite(states).all() else None

    def gradients(self, slopes: Array) -> Array:
        """Return the gradients of costs with these slopes by the states of the last `forward`."""
        count, gradients = slopes.shape[-1], np.zeros(self._parameter.shape)
        load = np.zeros(self._state.shape)
        for level, step in list(enumerate(self._equations.steps, self._evolves))[::-1]:
            self._state[:], self._previous[:] = self._states[level], self._states[level - 1]
            self._factorise(step, level)
            load[:, :count] += slopes[level]
            self._adjoint[:] = self._solve(-load, None)
            gradients += self._assemble(step.forms.gradient)
            if level > 1:
                load = self._assemble(step.forms.carried).copy()
        return gradients[:, :count].T

    def _newton(self, step: Step) -> bool:
        """Take dolfin's whole steps. A lane that has converged stays as it is."""
        walls, settings, goals = self._equations.walls, self._equations.newton, None
        for _ in range(int(settings["maximum_iterations"]) + 1):
            residuals = self._assemble(step.forms.load)
            residuals[walls] = self._state[walls] - step.wall_values[:, None]
            sizes = np.sqrt(np.einsum("ij,ij->j", residuals, residuals))
            if goals is None:
                goals = settings["relative_tolerance"] * sizes
                goals = np.maximum(goals, settings["absolute_tolerance"])
            if not np.isfinite(sizes).all() or (sizes < goals).all():
                return bool((sizes < goals).all())
            self._factorise(step, None)
            shares = settings["relaxation_parameter"] * (sizes >= goals)
            self._state -= shares * self._solve(residuals, residuals[walls])
        return False

    def _factorise(self, step: Step, level: int | None) -> None:
        wanted, form = step.forms.matrix_identity or level, step.forms.matrix
        if wanted is None or wanted != self._factorised:
            self._solve = self._system.several(form, self._assemble(form))
            self._factorised = wanted

    def _assemble(self, form: Form | None) -> Array:
        if form is None:
            return lane_zeros(len(self._state))
        if form not in self._loops:
            pattern = self._system.pattern if len(form.spaces) == 2 else None
            self._loops[form] = self._equations.assembly.lane_loop(form, pattern, self._fields)
        return self._loops[form]()
