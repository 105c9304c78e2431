"""The methods. Each is a chain of states; a state's `step` returns the next one.

A step leaves its own state untouched until its last solve is done, so the state can be written to a
checkpoint at any moment during one.
"""

from __future__ import annotations

from .approximate.laplace import LaplaceSearch
from .multilevel import Anchoring
from .one_level import Optimising
from .posterior import Ensemble
from .state import CHAIN_METHODS, STEIN_METHODS, Finished, Outcome, Settings, State, Stop
from .stein.svgd import Stein
from .stein.transport import Transport

__all__ = ["CHAIN_METHODS", "STEIN_METHODS", "Finished", "Outcome", "Settings", "State", "Stop"]


def first_state(ensemble: Ensemble, settings: Settings, warm: bool, coarse: bool) -> State:
    if settings.method == "laplace":
        return LaplaceSearch(ensemble)
    if settings.method in CHAIN_METHODS:
        return Anchoring(ensemble, warm) if coarse else Optimising(ensemble, warm)
    return Stein.start(ensemble) if settings.method in STEIN_METHODS else Transport(ensemble)
