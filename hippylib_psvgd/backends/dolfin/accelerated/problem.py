"""hIPPYlib's variational problem, with its forms compiled once and its factor reused."""

from __future__ import annotations

from typing import Any

import hippylib as hp
from hippylib import ADJOINT, PARAMETER, STATE

from ...pde.accelerated.solver import Solver
from ..vectors import fill
from .equations import Equations


class TunedProblem(hp.PDEVariationalProblem):
    """A drop-in `PDEVariationalProblem` with accelerated solves, for hIPPYlib's own algorithms.

    `sample` does not need it. The form, its source terms and the boundary values are read once,
    here. Hessian actions are inherited.

    Parameters
    ----------
    Vh, varf_handler, bc, bc0, is_fwd_linear
        As for `hippylib.PDEVariationalProblem`.
    iterative
        Solve by Krylov methods with multigrid, which suits very large 3-D meshes.

    Examples
    --------
    The head in a uniform rod of unit length, with a unit source and both ends held at zero:

    >>> import dolfin as dl
    >>> space = dl.FunctionSpace(dl.UnitIntervalMesh(6), "Lagrange", 1)
    >>> ends = dl.DirichletBC(space, 0.0, lambda x, on_boundary: on_boundary)
    >>> def form(u, m, p):
    ...     return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(1) * p * dl.dx
    >>> problem = TunedProblem([space] * 3, form, ends, ends, is_fwd_linear=True)
    >>> state = problem.generate_state()
    >>> problem.solveFwd(state, [state, problem.generate_parameter(), None])
    >>> round(state.max(), 6)
    0.125
    """

    def __init__(
        self,
        Vh: list[Any],
        varf_handler: Any,
        bc: Any,
        bc0: Any,
        is_fwd_linear: bool = False,
        *,
        iterative: bool = False,
    ) -> None:
        super().__init__(Vh, varf_handler, bc, bc0, is_fwd_linear)
        self._iterative = iterative
        self._solves = Solver(Equations(self), iterative)

    def solveFwd(self, state: Any, x: list[Any]) -> None:
        self.n_calls["forward"] += 1
        guess = None if self.is_fwd_linear else x[STATE].get_local()
        fill(state, self._solves.forward(x[PARAMETER].get_local(), guess)[0])

    def solveAdj(self, adj: Any, x: list[Any], adj_rhs: Any) -> None:
        self.n_calls["adjoint"] += 1
        self._solves.place(x[PARAMETER].get_local(), x[STATE].get_local()[None])
        fill(adj, self._solves.adjoints(adj_rhs.get_local()[None])[0])

    def evalGradientParameter(self, x: list[Any], out: Any) -> None:
        self._solves.place(x[PARAMETER].get_local(), x[STATE].get_local()[None])
        fill(out, self._solves.gradient_by_adjoints(x[ADJOINT].get_local()[None]))


def solver_of(problem: TunedProblem, reread: bool = False) -> Solver:
    """Return the problem's solver, or with `reread` a new one for its constants as they are now."""
    return Solver(Equations(problem), problem._iterative) if reread else problem._solves
