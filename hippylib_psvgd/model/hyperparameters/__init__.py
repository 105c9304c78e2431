"""Targets in which the noise level, the prior's scale or its correlation length is unknown."""

from .conditioned import Linearised
from .coordinates import Coordinates, Factors
from .fitting import fitted_coordinates
from .target import Unknowns, with_unknowns

__all__ = [
    "Coordinates",
    "Factors",
    "Linearised",
    "Unknowns",
    "fitted_coordinates",
    "with_unknowns",
]
