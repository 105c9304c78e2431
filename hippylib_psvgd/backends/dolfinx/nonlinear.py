"""The forward solve that hIPPYlibX's problem lacks, by dolfinx's assembly and PETSc's factor."""

from __future__ import annotations

from typing import Any

from ..pde.accelerated.solver import Solver
from ..pde.accelerated.system import PetscSystem
from .accelerated.assembly import Assembly
from .accelerated.equations import Equations
from .vectors import fill, values


class _ByDolfinx(Assembly):
    """Accelerated solves are compared with these, so these use none of our cell loops."""

    def can_loop(self, form: Any) -> bool:
        return False


def solve_by_newton(problem: Any, state: Any, parameter: Any) -> None:
    """Solve the problem's form as it is now, from `state` and into it."""
    equations = Equations(problem, _ByDolfinx, values(parameter))
    equations.reference = values(state)
    system = PetscSystem(equations.steps[0].forms.matrix, equations.walls, iterative=False)
    fill(state, Solver(equations, system=system).forward(values(parameter))[0])
