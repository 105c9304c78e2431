"""hIPPYlib's variational problem, with its forms compiled once and its factor reused."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib import ADJOINT, PARAMETER, STATE

from ..common import Array
from .assembly import assembler
from .system import LinearSystem
from .vectors import fill


class TunedProblem(hp.PDEVariationalProblem):
    """A drop-in `PDEVariationalProblem` whose cost and gradient are quick.

    The form, its source terms and the boundary values are read once, here. With `iterative`,
    multigrid-preconditioned Krylov solves replace the factor, which suits large 3-D meshes.
    Hessian actions are inherited.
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
        self._functions = u, m, p = [dl.Function(space) for space in Vh]
        self._comm = Vh[STATE].mesh().mpi_comm()
        trial, test = dl.TrialFunction(Vh[STATE]), dl.TestFunction(Vh[ADJOINT])
        load = dl.inner(dl.Constant(np.zeros(test.ufl_shape)), test) * dl.dx
        if is_fwd_linear:
            residual = varf_handler(trial, m, test)
            a, load = dl.lhs(residual), load if dl.rhs(residual).empty() else dl.rhs(residual)
        else:
            residual = varf_handler(u, m, test)
            a = dl.derivative(residual, u, trial)
            problem = dl.NonlinearVariationalProblem(residual, u, self.bc, a)
            self._newton = dl.NonlinearVariationalSolver(problem)
        self._system = LinearSystem(a, load, list(self.bc or []), m, iterative)
        self._factorised_at: Array | None = None
        self._gradient = assembler(
            dl.derivative(varf_handler(u, m, p), m, dl.TestFunction(Vh[PARAMETER]))
        )

    def solveFwd(self, state: Any, x: list[Any]) -> None:
        self.n_calls["forward"] += 1
        if self.is_fwd_linear:
            fill(state, self._system.solve(self._factorise(x)))
        else:
            self._take(x, STATE, PARAMETER)
            self._newton.solve()
            fill(state, self._functions[STATE].vector().get_local())

    def solveAdj(self, adj: Any, x: list[Any], adj_rhs: Any) -> None:
        self.n_calls["adjoint"] += 1
        moved = not np.array_equal(self._factorised_at, x[PARAMETER].get_local())  # type: ignore[arg-type]
        if not self.is_fwd_linear or dl.MPI.max(self._comm, float(moved)):
            self._take(x, STATE)
            self._factorise(x)
        fill(adj, self._system.solve_adjoint(adj_rhs.get_local()))

    def evalGradientParameter(self, x: list[Any], out: Any) -> None:
        self._take(x, STATE, PARAMETER, ADJOINT)
        fill(out, self._gradient())

    def _factorise(self, x: list[Any]) -> Array:
        self._take(x, PARAMETER)
        self._factorised_at = None
        rhs = self._system.factorise()
        self._factorised_at = x[PARAMETER].get_local()
        return rhs

    def _take(self, x: list[Any], *components: int) -> None:
        for component in components:
            vector = self._functions[component].vector()
            vector.zero()
            vector.axpy(1.0, x[component])
