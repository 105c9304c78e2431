"""Targets in which the noise level, the prior's scale or its correlation length is unknown."""

from .conditioned import Linearised
from .target import Unknowns, with_unknowns

__all__ = ["Linearised", "Unknowns", "with_unknowns"]
