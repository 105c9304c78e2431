"""What particles that no Metropolis step corrects must show, before they are trusted."""

from __future__ import annotations

import numpy as np

from ...subspace.approximation import Approximation
from ...targets.posterior import Ensemble, Posterior
from ..search.modes import search_modes
from ..state import Finished, Report, Settings, State, Stop, gaussian_of, harmless_share


def still_held_back(earlier: float, moved: Ensemble) -> float:
    """Return the share of the last few moves that were refused: a particle may pause at a wall."""
    return (earlier + float(moved.failed.mean())) / 2


def held_back_problems(settings: Settings, share: float) -> list[str]:
    if share <= harmless_share(settings):
        return []
    return [
        f"{share:.1%} of the particles could not move, as their solves failed or the likelihood "
        "is zero where they were bound."
    ]


def fitted_to(posterior: Posterior, settings: Settings, particles: Ensemble) -> Approximation:
    gaussian = gaussian_of(posterior, particles, settings.rank_tolerance)
    log_weights = gaussian.locate(posterior.grid, particles).log_weights()
    return Approximation.of(gaussian, float(np.median(log_weights)))


def after_mode_search(
    posterior: Posterior, settings: Settings, state: State, particles: Ensemble, report: Report
) -> tuple[State, Report]:
    """End a run whose particles have settled."""
    known = fitted_to(posterior, settings, particles)
    search = search_modes(posterior, settings, known, known.log_weights(posterior.grid, particles))
    return Finished(
        state, Stop.OTHER_MODE if search.n_new else Stop.SETTLED
    ), report | search.report
