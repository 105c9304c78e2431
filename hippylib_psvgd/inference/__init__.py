"""The methods. Each is a chain of states; a state's `step` returns the next one.

A step leaves its own state untouched until its last solve is done, so the state can be written to a
checkpoint at any moment during one.
"""

from __future__ import annotations

from .laplace import LaplaceSearch
from .multilevel import Anchoring
from .one_level import first_phase
from .posterior import Ensemble, Posterior
from .state import CHAIN_METHODS, STEIN_METHODS, Finished, Outcome, Settings, State, Stop
from .stein.loop import Stein

__all__ = ["CHAIN_METHODS", "STEIN_METHODS", "Finished", "Outcome", "Settings", "State", "Stop"]


def first_state(
    posterior: Posterior, settings: Settings, ensemble: Ensemble, warm: bool, coarse: bool
) -> State:
    if settings.method == "laplace":
        return LaplaceSearch(ensemble, warm)
    if not settings.has_chains:
        return Stein.start(posterior, settings, ensemble, warm)
    return Anchoring(ensemble, warm) if coarse else first_phase(posterior, settings, ensemble, warm)
