"""What a run takes over from a `start` whose model is its own, but for some further data.

Further data multiply the posterior by at most one. Unless they are a surprise, no region that the
first run found to have no weight can gain any, so its modes are all the modes.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from scipy.special import logsumexp

from ..common import Array, Columns
from ..inference import Outcome, Settings
from ..inference.ledger import Inherited
from ..inference.posterior import Posterior
from ..inference.subspace.approximation import Approximation
from ..inference.subspace.informed import Subspace
from ..model.fingerprint import differ
from ..model.noise import Noise
from ..options import SEARCH
from ..results import placement
from ..results.record import Reusable
from ..results.result import Result

_BLOCK, _LEAST_BUDGET = 16, 1000


def reusable(posterior: Posterior, outcome: Outcome) -> Reusable | None:
    """Return what a result keeps for such a run."""
    if outcome.bridge is None or not outcome.exact or not _shows_its_data(posterior):
        return None
    known, noise = outcome.bridge.approximation, posterior.problem.noise
    rows = None if outcome.draw_corrections is None else posterior.ledger.linearisation
    anchor, jacobian = (rows[0], rows[1].astype(np.float32)) if rows else (None, None)
    return Reusable(known.components, known.modes, _standardised(noise), anchor, jacobian)


def inherited(
    posterior: Posterior, settings: Settings, start: Any, points: Columns | None
) -> Inherited | None:
    """`points` are the start's particles. It solves at the few whose densities are recorded."""
    grid, noise = posterior.grid, posterior.problem.noise
    if not (isinstance(start, Result) and start.converged and settings.method in ("auto", "dili")):
        return None
    record, known = start._record, start._record.reusable
    was = record.particle_densities[:, : settings.n_starts]
    if not (known and was.size and _shows_its_data(posterior)) or posterior.budget < _LEAST_BUDGET:
        return None
    stored = placement.whole_places(start._grid, record.dofs, record.coordinates, record.components)
    order = placement.stored_entries(stored, placement.model_places(posterior.problem.space, grid))
    rows = _places_among(_standardised(noise), known.data)
    if order is None or points is None or np.sum(rows >= 0) < len(known.data):
        return None
    few, old, new = points[: was.shape[1]], noise.order[rows >= 0], noise.order[rows < 0]
    costs = noise.costs(posterior.residuals(few))[0]
    now = (
        noise[old].excess_misfits(costs[:, old].sum(axis=1)),
        -grid.dots(few, posterior.precision(few)) / 2,
    )
    # Even the true parameter costs about half a nat for each observation.
    surprise = np.log(len(few)) - logsumexp(-costs[:, new].sum(axis=1)) - len(new) / 2
    if differ(was, np.array(now)).any() or not surprise < SEARCH.negligible / 2:
        return None

    def here(columns: Columns) -> Columns:
        blocks = np.array_split(columns, 1 + len(columns) // _BLOCK)
        return np.vstack([start._grid.gather(b, True)[:, order[grid.columns]] for b in blocks])

    basis = here(record.basis)
    subspace = Subspace(basis, posterior.precision(basis), record.eigenvalues, 0.0, False)
    approximation = Approximation(subspace, known.components, known.modes)
    if known.anchor is None or known.jacobian is None:
        return Inherited(approximation)
    linearised = here(known.anchor), here(known.jacobian), rows
    return Inherited(approximation, record.summary["levels"][0], linearised)


def _shows_its_data(posterior: Posterior) -> bool:
    """With an unknown factor, the further data's likelihood has no such bound."""
    return not (posterior.problem.has_hyperparameters or posterior.problem.noise.is_misfit.any())


def _standardised(noise: Noise) -> Array:
    return (noise.data / noise.scales)[noise.order]


def _places_among(data: Array, old: Array) -> Array:
    """Return each datum's place among the old ones, or -1. Rounding may differ between them."""
    places = defaultdict(list)
    for place, datum in enumerate(old):
        places[f"{datum:.9g}"].append(place)
    return np.array([(places[f"{datum:.9g}"] or [-1]).pop(0) for datum in data])
