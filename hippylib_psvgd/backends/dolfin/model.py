"""The forward map of a `hippylib.Model`, or of anything that behaves as one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...parallel.lifetimes import hold_while_used
from ..pde.comparison import Comparison
from ..pde.forward import PdeForward
from ..pde.own import OwnSolves, Solves
from ..pde.routes import ACCELERATED, overridden
from ..pde.solves import SolverSolves
from .accelerated.problem import TunedProblem, solver_of
from .adapter import DolfinAdapter
from .guard import compiling_on
from .krylov import confine_preconditioners
from .points import check_observations
from .prior import HippylibPrior
from .space import DolfinSpace


class HippylibForward(PdeForward):
    def __init__(self, model: Any, accelerate: bool) -> None:
        check_observations(model)
        space = DolfinSpace(model)
        confine_preconditioners(model, space.mesh_comm)
        prior = HippylibPrior(model.prior, space, accelerate)
        hold_while_used(model, self, space.mesh_comm)
        super().__init__(DolfinAdapter(model, space.mesh_comm), space, prior, accelerate)

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves | Comparison, str]:
        """A `TunedProblem` has its solver; for a quantity it is read anew, as a stock one is."""
        adapter = self._adapter
        if isinstance(adapter.problem, TunedProblem) and overridden(adapter) is None:
            with adapter.guarded():
                solver = solver_of(adapter.problem, reread=for_quantity)
                solves = SolverSolves(adapter, solver, OwnSolves(adapter))
            return solves, f"{ACCELERATED} ({solver.method})"
        return super()._choose_solves(for_quantity)

    def is_quantity(self, candidate: Any) -> bool:
        return callable(getattr(candidate, "reduced_eval", candidate)) or hasattr(candidate, "eval")

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        function = getattr(quantity, "reduced_eval", quantity)
        if not callable(function) and hasattr(quantity, "eval"):
            # The user may have changed a source or a boundary value, to make a prediction.
            solves = self._choose_solves(for_quantity=True)[0]
            solve = (
                solves.solve_with_spot_checks if isinstance(solves, Comparison) else solves.solve
            )

            def function(parameter: Any) -> Any:
                with self._adapter.guarded():
                    x = solve(parameter.get_local())
                return quantity.eval(x)

        def on_this_mesh(parameter: Any) -> Any:
            with compiling_on(self._adapter.comm):
                return function(parameter)

        return on_this_mesh if callable(function) else quantity
