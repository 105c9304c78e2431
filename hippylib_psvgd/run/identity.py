"""Whether two runs are the same: on the processes of one call, or in a checkpoint and now."""

from __future__ import annotations

import dataclasses
import math
from pathlib import Path

import numpy as np

from ..common import Columns, InputError
from ..inference import Settings, State
from ..inference.gradient_checks import NOT_REPEATABLE
from ..inference.multilevel import CoarseSampling
from ..inference.posterior import Ensemble, Posterior
from ..inference.reduce.levels import Multilevel
from ..inference.sample.chains import Chains
from ..inference.sample.quantities import edited_quantities
from ..inference.state import parts_of
from ..model.fingerprint import LIKELIHOOD, differ, fingerprint, probe_field
from ..parallel import failing_together
from ..storage.checkpoint import OWN_SOLVES, Identity
from ..storage.reading import another_run

OWN_LEVELS = "the choice of coarse levels"
_COARSE_MODEL = "coarse model"
_LIMITS = ("tolerance", "max_evaluations")
"""The settings that may change when a run goes on."""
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
            model[_COARSE_MODEL] = coarse.problem.evaluate(fields)[0].tolist()
    posterior.count.n_evaluations += len(points)
    identity: Identity = {"the number of parameters": grid.dimension, **model}
    identity |= {f.name: getattr(settings, f.name) for f in dataclasses.fields(settings)}
    if isinstance(posterior, Multilevel) and not posterior.is_given:
        identity[OWN_LEVELS] = "automatic"
    del identity["n_chains"]  # DILI takes it from the processes, which may change.
    identity["quantities"] = ", ".join(map(repr, settings.quantities))
    identity["kernel"] = _kernel_fingerprint(settings)
    identity["start"] = []
    if start is not None:
        field = probe_field(grid.dimension)[grid.columns]
        identity["start"] = [float(np.linalg.norm(grid.sum(start @ field)))]
    first = grid.from_first(identity)
    unlike = _differences(first, identity)
    if any(grid.collect(bool(unlike))):
        _check_repeatable(posterior, identity)
    with failing_together(grid.comm):
        if unlike:
            raise InputError(
                f"rank {grid.rank} runs another problem than rank 0: {'; '.join(unlike)}. All "
                "ranks must build one model; hippylib.parRandom gives each its own numbers."
            )
    return {name: value for name, value in first.items() if name not in _LIMITS}


def _kernel_fingerprint(settings: Settings) -> list[float]:
    if settings.kernel is None:
        return []
    line = np.arange(float(min(settings.n_particles, 8)))
    return [float(np.sum(each)) for each in settings.kernel((line[:, None] - line) ** 2)]


def check_identity(posterior: Posterior, path: Path, stored: Identity, identity: Identity) -> None:
    if unlike := _differences(stored, identity):
        _check_repeatable(posterior, identity)
        with failing_together(posterior.grid.comm):
            raise another_run(path, "; ".join(unlike))


def _check_repeatable(posterior: Posterior, identity: Identity) -> None:
    """A model that differs from itself would be taken for another."""
    with failing_together(posterior.grid.comm):
        if _differences({LIKELIHOOD: fingerprint(posterior.problem)[0][LIKELIHOOD]}, identity):
            raise InputError(
                f"{NOT_REPEATABLE}, so it cannot be compared between processes or with a "
                "checkpoint. Fix its random numbers, and start each solve from one state."
            )


def check_unedited(posterior: Posterior, settings: Settings, path: Path, state: State) -> None:
    """Evaluate where the stored run has been. It counts as no evaluation.

    The identity holds only two points near the prior's mean, and the quantities' names.
    """
    sampled, name, inner = posterior, LIKELIHOOD, state
    if coarse := next(parts_of(state, CoarseSampling), None):
        assert isinstance(posterior, Multilevel)
        _check_likelihood(posterior, path, dataclasses.replace(coarse, inner=coarse.origin), name)
        sampled, inner = coarse.space(posterior).posterior, coarse.inner
        name = _COARSE_MODEL if posterior.is_given else name
    _check_likelihood(sampled, path, inner, name)
    for chains in parts_of(inner, Chains):
        stored = chains.tracked, chains.draws, chains.frame.mean(), chains.ensemble.points[0]
        if names := edited_quantities(sampled, settings, *stored):
            changes = (f"the quantity {name!r} has other values at its draws" for name in names)
            with failing_together(posterior.grid.comm):
                raise another_run(path, "; ".join(changes))


def _check_likelihood(posterior: Posterior, path: Path, state: State, name: str) -> None:
    for solved in {id(each): each for each in parts_of(state, Ensemble)}.values():
        if change := _change(posterior, solved[:_MOST_COMPARED]):
            with failing_together(posterior.grid.comm):
                raise another_run(path, f"the {name} differs {change}")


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


def _differences(stored: Identity, current: Identity) -> list[str]:
    """Name what differs. A list of numbers is a fingerprint, and may differ by rounding."""
    unlike = []
    for name, was in stored.items():
        now = current.get(name, was if name == OWN_SOLVES else None)
        if isinstance(was, list) and isinstance(now, list):
            if len(was) != len(now) or not all(map(_close, was, now)):
                unlike.append(f"the {name} differs")
        elif was != now:
            unlike.append(f"{name} was {was}, and is now {now}")
    return unlike


def _close(a: float, b: float) -> bool:
    return math.isclose(a, b, rel_tol=1e-8, abs_tol=1e-10) or bool(np.isnan(a) and np.isnan(b))
