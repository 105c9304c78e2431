"""Several particles at once, one in each lane of a vector instruction.

A `Solver` is given equations and a linear system whose arrays have a last axis for the lanes. That
needs symmetric positive definite matrices on a small serial mesh.
"""

from __future__ import annotations

import copy
from collections.abc import Callable

from ....common import Array
from ....sparse.factor import lane_zeros
from .equations import Equations, Step
from .forms import Field, Form
from .solver import Solver
from .system import LaneSystem, SerialSystem

_FEWEST_CELLS = 400
"""On fewer, the kernels do not repay their compilation."""
_MOST_FLOPS = 3e7
"""A larger factor's fronts fill the lanes by themselves, and several of it outgrow the cache."""
_MOST_STATES = 2**20


def in_lanes(solver: Solver) -> Solver | None:
    """Return a solver of the same equations for (unknowns, lanes), if one is possible and pays."""
    equations, system = solver.equations, solver.system
    if not (
        isinstance(system, SerialSystem)
        and system.cholesky_flops() <= _MOST_FLOPS
        and equations.assembly.n_cells >= _FEWEST_CELLS
        and solver.states.size <= _MOST_STATES
        and equations.reference is None
        and all(map(equations.assembly.can_loop, equations.forms()))
        and not any(form.holds_parts() for form in equations.forms())
    ):
        return None
    wide = copy.copy(equations)
    wide.state, wide.parameter, wide.adjoint, wide.previous = map(_LaneField, equations.fields())
    values = {id(field.function): field.values for field in wide.fields()}

    def loop(form: Form) -> Callable[[], Array]:
        pattern = system.pattern if len(form.spaces) == 2 else None
        return equations.assembly.lane_loop(form, pattern, values)

    wide.steps = _steps(wide, loop)
    if equations.initial_state is not None:
        wide.initial_state = equations.initial_state[:, None]
    return Solver(wide, system=LaneSystem(system, loop))


def _steps(wide: Equations, loop: Callable[[Form], Callable[[], Array]]) -> list[Step]:
    forms = {each: each.assembled_by(wide, loop) for each in {step.forms for step in wide.steps}}
    return [Step(forms[step.forms], step.wall_values[:, None]) for step in wide.steps]


class _LaneField:
    def __init__(self, field: Field) -> None:
        self.function, self.symbol = field.function, field.symbol
        self.values = lane_zeros(len(field.values))

    def set(self, values: Array) -> None:
        self.values[:] = values
