"""The forward map of a `hippylibX.Model`, or of anything that behaves as one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ...common import InputError
from ...parallel.lifetimes import hold_while_used
from ..pde.adapter import STATE
from ..pde.comparison import Comparison, attempted
from ..pde.forward import PdeForward
from ..pde.in_place import noting
from ..pde.own import OwnSolves, Solves
from ..pde.routes import overridden
from .adapter import DolfinxAdapter
from .guard import repaired
from .points import check_observers
from .prior import HippylibxPrior
from .space import DolfinxSpace
from .vectors import owned


class HippylibxForward(PdeForward):
    def __init__(self, model: Any, accelerate: bool) -> None:
        check_observers(model)
        space = DolfinxSpace(model)
        hold_while_used(model, space, space.mesh_comm)
        prior = HippylibxPrior(model.prior, space, accelerate)
        super().__init__(DolfinxAdapter(model, space.mesh_comm), space, prior, accelerate)

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        def with_repaired_solves(parameter: Any) -> Any:
            with repaired():
                return quantity(parameter)

        return with_repaired_solves if callable(quantity) else quantity

    def _choose_solves(self, for_quantity: bool = False) -> tuple[Solves | Comparison, str]:
        if overridden(self._adapter):
            self._solve_once()
        return super()._choose_solves(for_quantity)

    def _solve_once(self) -> None:
        """Refuse a nonlinear problem whose idle stock solve is called where no repair reaches."""
        adapter, problem, own = self._adapter, self._adapter.problem, OwnSolves(self._adapter)
        point = self._near_the_mean()
        with adapter.guarded(), noting(adapter, [problem]) as calls:
            found = attempted(lambda at: (0.0, owned(own.solve(at)[STATE]).any()), point)
        if found is None:
            adapter.forget_failure(problem)
        is_idle = (
            adapter.class_of(problem) and not problem.is_fwd_linear and id(problem) not in calls
        )
        if is_idle and found and not any(adapter.comm.allgather(found[1])):
            raise InputError(
                "the problem's solveFwd leaves the state at zero. With is_fwd_linear=False, "
                "hIPPYlibX's own does nothing, and one that is kept in a variable cannot be "
                "repaired: call it by super() in a subclass, or solve the equations there."
            )
