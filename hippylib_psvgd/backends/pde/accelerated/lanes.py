"""Several particles at once, one in each lane of a vector instruction.

A `Solver` is given equations and a linear system whose arrays have a last axis for the lanes. That
needs matrices that have a factor without pivoting, on a small serial mesh.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ....common import Array
from ....sparse.factor import lane_zeros
from .equations import Step
from .forms import Field, Form
from .solver import Solver
from .system import LaneSystem, SerialSystem

_FEWEST_CELLS = 300
"""On fewer, the kernels do not repay their compilation. Every coarse level has more."""
MOST_FLOPS = 3e7
"""A larger factor's fronts fill the lanes by themselves, and several of it outgrow the cache."""
_MOST_STATES = 2**20


def in_lanes(solver: Solver) -> Solver | None:
    """Return a solver of the same equations for (unknowns, lanes), if one is possible and pays."""
    equations, system = solver.equations, solver.system
    if not (
        isinstance(system, SerialSystem)
        and system.factor_flops() <= MOST_FLOPS
        and equations.assembly.n_cells >= _FEWEST_CELLS
        and solver.states.size <= _MOST_STATES
        and (equations.is_coarse or equations.reference is None)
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

    forms = {each: each.assembled_by(wide, loop) for each in {step.forms for step in wide.steps}}
    wide.steps = [
        Step(forms[step.forms], *map(_in_each_lane, (step.wall_values, step.extra_load)))
        for step in wide.steps
    ]
    wide.initial_state, wide.reference = map(_in_each_lane, (wide.initial_state, wide.reference))
    wide.wall_weights = _in_each_lane(wide.wall_weights)
    return Solver(wide, system=LaneSystem(system, loop))


def _in_each_lane(values: Any) -> Any:
    return values[:, None] if np.ndim(values) else values


class _LaneField:
    def __init__(self, field: Field) -> None:
        self.function, self.symbol = field.function, field.symbol
        self.values = lane_zeros(len(field.values))

    def set(self, values: Array) -> None:
        self.values[:] = values
