"""What a stock forward solve would give, from its own residuals at our solution."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp
from hippylib import ADJOINT, PARAMETER, STATE

from ...common import Array
from ..pde.accelerated.solver import Solver
from .form_language import ufl
from .vectors import fill

_MATRIX_UP_TO = 10_000
"""With more unknowns over all times, a form for the matrix's product repays its compilation."""


def corrected_states(problem: Any, solver: Solver, parameter: Any) -> Array:
    """Read the form and the walls as the stock `solveFwd` does, but take only one Newton step."""
    spaces, evolves = problem.Vh, isinstance(problem, hp.TimeDependentPDEVariationalProblem)
    before, m, u = (dl.Function(spaces[i]) for i in (STATE, PARAMETER, STATE))
    fill(m.vector(), parameter.get_local())
    unknown = dl.TrialFunction(spaces[STATE]) if problem.is_fwd_linear else u
    test, states = dl.TestFunction(spaces[ADJOINT]), solver.states.copy()
    is_large = len(states) * spaces[STATE].dim() > _MATRIX_UP_TO
    if evolves:
        states[0] = problem.init_cond.vector().get_local()
    for level in range(evolves, len(states)):
        fill(u.vector(), states[level])
        if evolves:
            fill(before.vector(), states[level - 1])
            form = problem.varf(unknown, before, m, test, problem.times[level])
            problem._set_time(walls := problem.fwd_bc, problem.times[level])
        else:
            form, walls = problem.varf_handler(unknown, m, test), problem.bc
        residual = _of_linear(form, u, is_large) if problem.is_fwd_linear else dl.assemble(form)
        for wall in walls or []:
            wall.apply(residual, u.vector())
        states[level] -= solver.correction_at(level, residual.get_local())
    return states


def _of_linear(form: Any, u: Any, is_large: bool) -> Any:
    """The two sides are assembled apart, since each has its own quadrature."""
    matrix, load = ufl.lhs(form), ufl.rhs(form)
    product = dl.assemble(ufl.action(matrix, u)) if is_large else dl.assemble(matrix) * u.vector()
    return product if load.empty() else product - dl.assemble(load)
