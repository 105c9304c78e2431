"""A hIPPYlibX problem's equations, read once."""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx import fem

from ....common import Array
from ...pde.accelerated import equations as shared
from ...pde.accelerated.equations import Forms, Step
from ...pde.adapter import ADJOINT, PARAMETER, STATE
from ..vectors import fixed_entries, owned
from .assembly import Assembly
from .forms import Snapshots, is_zero, tested


class Field:
    def __init__(self, space: Any, symbol: Any = None) -> None:
        self.function = fem.Function(space)
        self.symbol = self.function if symbol is None else symbol
        self.values, self._has_ghosts = owned(self.function.x), space.mesh.comm.size > 1

    def set(self, values: Array) -> None:
        self.values[:] = values
        if self._has_ghosts:
            self.function.x.scatter_forward()


class Equations(shared.Equations):
    """What a variational problem solves, with its constants as they are now."""

    def __init__(
        self, problem: Any, loops: type = Assembly, parameter: Array | None = None
    ) -> None:
        mesh = problem.Vh[STATE].mesh
        super().__init__(list(problem.Vh), bool(problem.is_fwd_linear), loops(mesh))
        fields = [Field(problem.Vh[i]) for i in (STATE, PARAMETER, ADJOINT, STATE)]
        self.state, self.parameter, self.adjoint, self.previous = fields
        if parameter is not None:  # The form function may read it.
            self.parameter.set(parameter)
        u, m, p, _ = unknowns = [field.function for field in fields]
        freeze = Snapshots(mesh, unknowns).freeze
        weak = freeze(problem.varf_handler(u, m, p))
        if self.is_linear:  # Spelt as hIPPYlibX spells it, which decides the quadrature.
            trial, test = (
                ufl.TrialFunction(problem.Vh[STATE]),
                ufl.TestFunction(problem.Vh[ADJOINT]),
            )
            whole = freeze(problem.varf_handler(trial, m, test))
            matrix, source = whole.derived(ufl.lhs(whole.form)), ufl.rhs(whole.form)
            load = None if is_zero(source) else whole.derived(source)
        else:
            load = weak.derived(tested(weak.form, p))
            matrix = load.derivative(u)
        self.walls, wall_values = fixed_entries(problem.bc, u.x)
        self.steps = [Step(Forms(self, matrix, load, weak), wall_values)]
