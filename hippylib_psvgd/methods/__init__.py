"""The methods. Each is a chain of states; a state's `step` returns the next one.

A step leaves its own state untouched until its last solve is done, so the state can be written to a
checkpoint at any moment during one.
"""

from __future__ import annotations

from ..targets.posterior import Ensemble
from .exact import Sampling
from .state import Finished, Outcome, Settings, State
from .stein import Stein
from .transport import Transport
from .warm_up import WarmUp

__all__ = ["Finished", "Outcome", "Sampling", "Settings", "State", "Stein", "Transport", "WarmUp"]

STEIN_METHODS = ("psvgd", "svgd")


def first_state(ensemble: Ensemble, settings: Settings) -> State:
    return Stein.start(ensemble) if settings.method in STEIN_METHODS else Transport(ensemble)
