"""The forward solve that hIPPYlibX's problem lacks, by dolfinx's assembly and PETSc's factor."""

from __future__ import annotations

from typing import Any

import numpy as np
from dolfinx import fem

from ...common import Array
from ..pde.accelerated.newton import Newton
from ..pde.accelerated.system import PetscSystem
from ..pde.adapter import STATE
from .accelerated.forms import FrozenForm, tested
from .vectors import fill, fixed_entries, owned


def solve_by_newton(problem: Any, state: Any, parameter: Any) -> None:
    """Solve the problem's form as it is now, from `state` and into it."""
    mesh, (u, m, p) = problem.Vh[STATE].mesh, map(fem.Function, problem.Vh)
    fill(m.x, owned(parameter))
    form = FrozenForm(tested(problem.varf_handler(u, m, p), p), mesh)
    assemble, jacobian = form.vector_assembler(), form.derivative(u)
    walls, wall_values = fixed_entries(problem.bc, state)
    system = PetscSystem(jacobian, walls, iterative=False)

    def residual(values: Array) -> Array:
        fill(u.x, values)
        found = assemble()
        found[walls] = values[walls] - wall_values
        return found

    def linearise(values: Array) -> None:
        fill(u.x, values)
        system.assemble(jacobian)

    def correction(load: Array) -> Array:
        step = system.solve(load - system.coupling(load[walls]))
        step[walls] = load[walls]
        return step

    def norm(values: Array) -> float:
        return float(np.sqrt(mesh.comm.allreduce(values @ values)))

    fill(state, Newton(residual, linearise, correction, norm).safeguarded(owned(state).copy()))
