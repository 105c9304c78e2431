"""hIPPYlibX's classes. A model that only behaves as one of its models does not need it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from ..pde.overrides import overrides

MODEL_METHODS = ("solveFwd", "solveAdj", "cost", "evalGradientParameter")
MODEL_HESSIAN_METHODS = (
    "setPointForHessianEvaluations",
    "applyC",
    "solveFwdIncremental",
    "applyWuu",
    "solveAdjIncremental",
    "applyCt",
)
PROBLEM_HESSIAN_METHODS = ("setLinearizationPoint", "solveIncremental", "apply_ij")
MISFIT_METHODS = ("cost", "grad", "apply_ij", "setLinearizationPoint")

MODEL = "modeling.model.Model"
PROBLEM = "modeling.PDEProblem.PDEVariationalProblem"
PRIOR = "modeling.prior.SqrtPrecisionPDE_Prior"
POINT_MISFIT = "modeling.misfit.DiscreteStateObservationMisfit"
FORM_MISFIT = "modeling.misfit.NonGaussianContinuousMisfit"
LAPLACE = "modeling.laplaceApproximation.LaplaceApproximator"
MULTI_VECTOR = "algorithms.multivector.MultiVector"


def stock_class(path: str) -> Any:
    """Return None unless the user has imported it."""
    module, _, name = path.rpartition(".")
    return getattr(sys.modules.get(f"hippylibX.{module}"), name, None)


def is_stock(instance: Any, path: str, methods: Sequence[str] = ()) -> bool:
    """Say whether it is of that class, and has that class's own `methods`."""
    kind = stock_class(path)
    return kind is not None and not overrides(instance, kind, methods)
