"""What particles that no Metropolis step corrects must show, before they are trusted."""

from __future__ import annotations

import numpy as np

from ..approximate.modes import search_modes
from ..posterior import Ensemble, Posterior
from ..state import Finished, Report, Settings, State, Stop, gaussian_of, harmless_share
from ..subspace.approximation import Approximation


def fitted_to(posterior: Posterior, settings: Settings, particles: Ensemble) -> Approximation:
    gaussian = gaussian_of(posterior, particles, settings.rank_tolerance)
    log_weights = gaussian.locate(posterior.grid, particles).log_weights()
    return Approximation.of(gaussian, float(np.median(log_weights)))


def searched_around(
    posterior: Posterior, settings: Settings, state: State, particles: Ensemble, report: Report
) -> tuple[State, Report]:
    """End the run, having looked where the particles cannot go: to other modes, and past walls."""
    grid, known = posterior.grid, fitted_to(posterior, settings, particles)
    search = search_modes(posterior, settings, known, known.log_weights(grid, particles))
    report = report | search.report
    if search.n_new:
        return Finished(state, Stop.OTHER_MODE), report
    noise = posterior.draw(len(particles), "walls")
    draws = posterior.evaluate(known.draws(grid, noise, np.zeros(len(noise), int)), None, False)
    message = ""
    if (share := draws.failed.mean()) > harmless_share(settings):
        message = (
            f"Solves fail, or the likelihood is zero, at {share:.1%} of the draws from the "
            "particles' Gaussian."
        )
    return Finished(state, Stop.SETTLED, message), report
