"""Subclasses of hIPPYlib's problem and prior that are quick to evaluate."""

from .. import fenics

fenics.require()

from .prior import TunedPrior  # noqa: E402
from .problem import TunedProblem  # noqa: E402

__all__ = ["TunedPrior", "TunedProblem"]
