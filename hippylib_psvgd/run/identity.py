"""Whether two runs are the same: on the processes of one call, or in a checkpoint and now."""

from __future__ import annotations

import dataclasses
from pathlib import Path

import numpy as np

from ..common import Columns, InputError
from ..inference import Settings, State
from ..inference.gradient_checks import NOT_REPEATABLE
from ..inference.posterior import Ensemble, Posterior
from ..inference.reduce.levels import Multilevel
from ..inference.sample.quantities import edited_quantities
from ..model.fingerprint import LIKELIHOOD, differ, fingerprint, probe_field
from ..parallel import failing_together
from ..storage.checkpoint import COARSE_MODEL, LIMITS, Identity, differences
from ..storage.coordinates import another_run

_MOST_COMPARED = 64
"""Draws. They show an edit to a twentieth of the posterior, but for a chance of 4%."""
_ATTEMPTS = 4


def identify(posterior: Posterior, settings: Settings, start: Columns | None) -> Identity:
    """Return what tells this run from any other, having checked that all groups share one model."""
    grid = posterior.grid
    with failing_together(grid.comm):
        model, points = fingerprint(posterior.problem)
        if isinstance(posterior, Multilevel) and posterior.is_given:
            coarse, width = posterior.coarse(0), len(posterior.problem.parameter_space.indices)
            fields = coarse.restrict(points[:, :width])
            model[COARSE_MODEL] = coarse.problem.evaluate(fields)[0].tolist()
    posterior.count.n_evaluations += len(points)
    identity: Identity = {"the number of parameters": grid.dimension, **model}
    identity |= {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings)}
    if isinstance(posterior, Multilevel) and not posterior.is_given:
        identity["the choice of coarse levels"] = "automatic"
    del identity["n_chains"]  # DILI takes it from the processes, which may change.
    identity["quantities"] = ", ".join(map(repr, settings.quantities))
    line = np.arange(float(min(settings.n_particles, 8)))
    distances = (line[:, None] - line) ** 2
    identity["kernel"] = [float(np.sum(each)) for each in settings.kernel(distances)]
    identity["start"] = []
    if start is not None:
        field = probe_field(grid.dimension)[grid.columns]
        identity["start"] = [float(np.linalg.norm(grid.sum(start @ field)))]
    first = grid.from_first(identity)
    unlike = differences(first, identity)
    if any(grid.collect(bool(unlike))):
        _check_repeatable(posterior, identity)
    with failing_together(grid.comm):
        if unlike:
            raise InputError(
                f"rank {grid.rank} runs another problem than rank 0: {'; '.join(unlike)}. All "
                "ranks must build one model; hippylib.parRandom gives each its own numbers."
            )
    return {name: value for name, value in first.items() if name not in LIMITS}


def check_identity(posterior: Posterior, path: Path, stored: Identity, identity: Identity) -> None:
    if unlike := differences(stored, identity):
        _check_repeatable(posterior, identity)
        with failing_together(posterior.grid.comm):
            raise another_run(path, "; ".join(unlike))


def _check_repeatable(posterior: Posterior, identity: Identity) -> None:
    """A model that differs from itself would be taken for another."""
    with failing_together(posterior.grid.comm):
        if differences({LIKELIHOOD: fingerprint(posterior.problem)[0][LIKELIHOOD]}, identity):
            raise InputError(
                f"{NOT_REPEATABLE}, so it cannot be compared between processes or with a "
                "checkpoint. Fix its random numbers, and start each solve from one state."
            )


def check_unedited(posterior: Posterior, settings: Settings, path: Path, state: State) -> None:
    """Evaluate where the stored run has been. It counts as no evaluation.

    The identity holds only two points near the prior's mean, and the quantities' names.
    """
    work, chains, own = state.lasting(), posterior, True
    if work.correction is not None and isinstance(posterior, Multilevel):
        rung, reduced = work.records["rung"], work.records["reduced"]
        chains = posterior.chains(rung, work.correction, reduced).posterior
        own = not posterior.is_given
    for each, solved, name in (
        (posterior, work.fine_draws, LIKELIHOOD),
        (posterior, work.fine_starts, LIKELIHOOD),
        (chains, work.positions, LIKELIHOOD if own else COARSE_MODEL),
    ):
        if solved and (change := _change(each, solved[:_MOST_COMPARED])):
            with failing_together(posterior.grid.comm):
                raise another_run(path, f"the {name} differs {change}")
    if names := edited_quantities(chains, settings, work):
        with failing_together(posterior.grid.comm):
            changes = (f"the quantity {name!r} has other values at its draws" for name in names)
            raise another_run(path, "; ".join(changes))


def _change(posterior: Posterior, stored: Ensemble) -> str | None:
    was, rows = stored.log_likelihood, np.arange(len(stored))
    for _ in range(_ATTEMPTS):  # A solver may fail at random.
        now = posterior.log_likelihoods(stored.points[rows])
        unlike = differ(was[rows], now)
        rows, now = rows[unlike], now[unlike]
        if len(rows) == 0:
            return None
        if np.isfinite(now).any():
            break
    return (
        f"at {len(rows)} of {len(stored)} of its points: a log-likelihood of {was[rows[0]]:.6g} is "
        f"now {now[0]:.6g}"
    )
