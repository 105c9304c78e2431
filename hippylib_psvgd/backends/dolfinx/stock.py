"""hIPPYlibX's classes. A model that only behaves as one of its models does not need it."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

from ..pde.overrides import overrides

MODEL = "modeling.model.Model"
PROBLEM = "modeling.PDEProblem.PDEVariationalProblem"
PRIOR = "modeling.prior.SqrtPrecisionPDE_Prior"
POINT_MISFIT = "modeling.misfit.DiscreteStateObservationMisfit"
FORM_MISFIT = "modeling.misfit.NonGaussianContinuousMisfit"
LAPLACE = "modeling.laplaceApproximation.LaplaceApproximator"
MULTI_VECTOR = "algorithms.multivector.MultiVector"


class Absent:
    """A class that nothing belongs to."""


def stock_class(path: str) -> Any:
    """Return `Absent` unless the user has imported it."""
    module, _, name = path.rpartition(".")
    return getattr(sys.modules.get(f"hippylibX.{module}"), name, Absent)


def is_stock(instance: Any, path: str, methods: Sequence[str] = ()) -> bool:
    """Say whether it is of that class, and has that class's own `methods`."""
    return not overrides(instance, stock_class(path), methods)
