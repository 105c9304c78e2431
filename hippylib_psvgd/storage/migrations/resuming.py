"""Take up the work of an earlier format, in the phase that it belongs to today."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...inference.approximate.gaussian_check import GaussianCheck
from ...inference.approximate.newton import Ascent
from ...inference.estimate.sums import Sums
from ...inference.laplace import LaplaceCheck, LaplaceSearch
from ...inference.multilevel import Anchoring, CoarseSampling, ImportanceWeighting
from ...inference.one_level import (
    Approximating,
    Findings,
    GaussianPosterior,
    Optimising,
    Sampling,
    Transporting,
    WarmUp,
)
from ...inference.posterior import Ensemble, Posterior
from ...inference.reduce.levels import Multilevel
from ...inference.sample.chains import Chains, Counts
from ...inference.sample.quantities import TrackedQuantities
from ...inference.sample.tuning import Tuning
from ...inference.sample.warm_up import Adaptation
from ...inference.state import Finished, Settings, State, Stop, parts_of
from ...inference.stein.loop import Stein
from ...inference.stein.radial import RadialFlow
from ...inference.subspace.approximation import Approximation
from ...inference.subspace.gaussian import Gaussian
from ...inference.subspace.pool import Pool
from ...inference.weigh.shares import weight_variance
from ...model.fingerprint import differ
from ...options import STEIN
from .lasting import Lasting


def resumed_state(work: Any, posterior: Posterior, settings: Settings, warm: bool) -> State:
    """`work` is the state in a run as it was read; before format 5, a `Lasting`."""
    state = _from_lasting(work, posterior, settings, warm) if isinstance(work, Lasting) else work
    if (sampled := next(parts_of(state, CoarseSampling), None)) is None:
        return state
    assert isinstance(posterior, Multilevel)
    if not (posterior.is_given or _has_the_same_level(sampled, posterior)):
        return replace(sampled.origin, level=0)
    if sampled.reduced and any(parts_of(state, ImportanceWeighting)):
        return ImportanceWeighting(sampled, [])  # Its weights were those of other fields.
    return state


def _has_the_same_level(sampled: CoarseSampling, levels: Multilevel) -> bool:
    """Releases differ in how they coarsen. The chains then begin again."""
    if sampled.origin.level + bool(sampled.middle) >= len(levels.works):
        return False
    chains, solved = sampled.space(levels).posterior, next(parts_of(sampled.inner, Ensemble))[:2]
    if chains.grid.dimension != levels.grid.sum(solved.points.shape[1]):
        return False
    return not differ(solved.log_likelihood, chains.log_likelihoods(solved.points)).any()


def _from_lasting(work: Lasting, posterior: Posterior, settings: Settings, warm: bool) -> State:
    if work.fine_starts is None:
        state = _one_level(work, posterior, settings, warm)
    else:
        assert isinstance(posterior, Multilevel)
        state = _on_levels(work, Anchoring(work.fine_starts, warm), posterior, settings)
    if (stop := work.records.get("stop")) is None:
        return state
    return Finished(state, Stop(stop), work.records.get("message", ""))


def _on_levels(work: Lasting, origin: Anchoring, levels: Multilevel, settings: Settings) -> State:
    level, reduced = work.records.get("rung", 0), work.records.get("reduced", False)
    size = levels.grid.sum(work.positions.points.shape[1])
    if work.correction is None or level >= len(levels.works):
        return origin
    chains = levels.chains(level, work.correction, reduced).posterior
    if chains.grid.dimension != size:  # It was made by a release that thins meshes otherwise.
        return origin
    inner = _one_level(work, chains, settings, origin.warm)
    state = CoarseSampling(replace(origin, level=level), work.correction, None, reduced, inner)
    state = replace(state, fine_draws=work.fine_draws)
    if work.weighed is None:
        return state
    finished, variance = Finished(inner, Stop.CONVERGED), weight_variance(work.weighed.log_weights)
    return ImportanceWeighting(replace(state, inner=finished, variance=variance), [work.weighed])


def _one_level(work: Lasting, posterior: Posterior, settings: Settings, warm: bool) -> State:
    positions, approximation, records = work.positions, work.approximation, work.records
    names = records.keys() & {"log_posterior", "from_laplace"}
    findings = Findings(map_point=work.map_point, **{name: records[name] for name in names})
    if settings.kernel is not None or "power" in records:
        stein = Stein.start(posterior, settings, positions, warm or work.iteration > 0)
        if isinstance(flow := stein.flow, RadialFlow):
            flow = replace(flow, subspace=work.subspace)
        else:  # Releases that tempered the likelihood stored how far they had come.
            is_done = records.get("stop") == Stop.SETTLED.value and records["power"] == 1
            is_done &= work.iteration < settings.max_iterations
            flow = replace(flow, n_stalled=STEIN.patience * is_done)
        stein = replace(stein, flow=flow, iteration=work.iteration)
        return Transporting(stein, findings) if settings.has_chains else stein
    if approximation is None:
        ascent = Ascent(work.best, posterior.problem.forward.has_curvature) if work.best else None
        search = LaplaceSearch if settings.method == "laplace" else Optimising
        return search(positions, warm, ascent)
    if work.best is not None:
        if settings.method == "laplace":
            return LaplaceCheck(approximation, work.best, records["arrived"], draws=positions)
        return Approximating(positions, approximation, work.best, records["arrived"], warm)
    for gaussian, log_mass in zip(work.other_modes, records.get("log_masses", []), strict=True):
        approximation = approximation.with_mode(posterior, Approximation.of(gaussian, log_mass))
    tuning, subspace = Tuning.of(approximation), approximation.subspace
    if work.sums is not None and work.departure is not None:
        return GaussianPosterior(GaussianCheck(approximation, positions, work.sums, work.departure))
    if work.sums is None or work.draws is None or work.frame is None or not work.sums.n_sweeps:
        positions = positions[np.arange(settings.n_particles) % len(positions)]
        return WarmUp(Adaptation(positions, tuning, work.iteration), findings)
    frame = work.frame.within(subspace)
    here, sizes = frame.locate(posterior.grid, positions), tuning.step_sizes
    pool = Pool.of(
        here.coefficients, here.gradients, positions.log_likelihood, np.arange(len(here))
    )
    chains = Chains(
        positions,
        replace(tuning, step_sizes=np.full_like(sizes, records["step_size"]), pool=pool),
        work.iteration,
        frame,
        _with_all_controls(work.sums, posterior, frame),
        work.draws,
        TrackedQuantities(records["quantity_shapes"], np.array(records["quantity_shift"])),
        # Before format 4, a failed solve counted as an edge of the support.
        Counts(*(records.get(name, 0) for name in ("moves", "diverged", "blocked", "failed"))),
        records["roughness"],
    )
    return Sampling.of(chains, findings)


def _with_all_controls(sums: Sums, posterior: Posterior, frame: Gaussian) -> Sums:
    """Format 2 had fewer. A control that is zero in the first sweeps still has a mean of zero."""
    n_lacking = Sums.empty(posterior, 1, frame).fields.shape[1] - sums.fields.shape[1]
    return replace(sums, fields=np.pad(sums.fields, [(0, 0), (0, n_lacking), (0, 0)]))
