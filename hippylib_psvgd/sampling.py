"""The one entry point."""

from __future__ import annotations

import dataclasses
import os
import time
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np

from .common import ConvergenceWarning, InputError
from .diagnostics import GRADIENT_SOUND, GRADIENT_WRONG, gradient_error
from .kernels import Kernel, gaussian_kernel
from .methods import STEIN_METHODS, Finished, Sampling, Settings, first_state
from .parallel import Comm, failing_together, limited_threads, world
from .preflight import check_memory, check_positive, checked_settings, identify
from .progress import Progress
from .result import Result
from .starts import first_ensemble, starting_points
from .storage.checkpoint import Checkpoint, Identity, Run
from .storage.hdf5 import FORMAT_VERSION
from .storage.record import Record
from .targets import as_target
from .targets.posterior import OutOfEvaluations, Posterior
from .verdict import judge


def sample(
    model: Any,
    *,
    method: str = "auto",
    n_particles: int | None = None,
    seed: int = 0,
    tolerance: float | None = None,
    max_evaluations: int | None = None,
    max_iterations: int = 200,
    rank_tolerance: float = 0.01,
    rebuild_every: int = 10,
    step_tolerance: float = 1e-4,
    cycle_tolerance: float = 1e-3,
    kernel: Kernel = gaussian_kernel,
    start: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 300.0,
    accelerate: bool = True,
    check_gradient: bool = True,
    monitor: Any = None,
    progress: bool = True,
    comm: Comm = None,
) -> Result:
    """Sample the posterior of a `hippylib.Model` or an `ArrayModel`. All ranks call this together.

    Args:
        method: "auto" (transport, then an exact phase), "transport" (that alone), "dili" (one
            chain a particle rank), "psvgd" (Chen and Ghattas, 2020) or "svgd".
        n_particles: 64 for "auto" and "dili", else 256.
        seed: one seed gives one result, to rounding, on any number of ranks.
        tolerance: the error wanted in the mean, in posterior standard deviations, and in the
            variance, relative. 0.012 for "auto", else 0.05.
        max_evaluations: never exceeded. 200,000; none for "psvgd" and "svgd".
        max_iterations: of the transport, of "psvgd" or of "svgd".
        rank_tolerance: the least eigenvalue that the subspace keeps.
        rebuild_every, step_tolerance, cycle_tolerance: "psvgd" builds a new basis after so many
            iterations or so small a mean step, and stops after so small a mean move on one basis.
        kernel: for "psvgd" and "svgd"; see `gaussian_kernel`.
        start: an earlier `Result`, perhaps on another mesh, or a `hippylib.GaussianLRPosterior`.
        checkpoint: a file to resume from if it exists. It is written every `checkpoint_interval`
            seconds, on SIGUSR1 and SIGTERM, and at the end.
        accelerate: give stock hIPPYlib problems and priors the tuned path, where it agrees.
        check_gradient: stop at once if the gradient is far from finite differences. If False,
            go on without control variates; the Metropolis step keeps "auto" and "dili" exact.
        monitor: a function of the parameter, whose mean over the particles goes in `history`.
        progress: show progress and a closing summary on rank 0.
        comm: the ranks that take part; COMM_WORLD by default.
    """
    began, comm = time.perf_counter(), comm or world()
    with limited_threads(), failing_together(comm):
        with failing_together(comm):
            settings = checked_settings(
                method=method,
                n_particles=n_particles,
                seed=seed,
                tolerance=tolerance,
                max_evaluations=max_evaluations,
                max_iterations=max_iterations,
                rank_tolerance=rank_tolerance,
                rebuild_every=rebuild_every,
                step_tolerance=step_tolerance,
                cycle_tolerance=cycle_tolerance,
                kernel=kernel,
            )
            check_positive("checkpoint_interval", checkpoint_interval, or_zero=True)
            if kernel is not gaussian_kernel and method not in STEIN_METHODS:
                raise InputError(f'kernel is for "psvgd" and "svgd"; "{method}" has its own.')
            target = as_target(model, accelerate)
        posterior = Posterior(target, comm, settings.seed, settings.max_evaluations)
        grid = posterior.grid
        if method == "dili":
            settings = dataclasses.replace(settings, n_chains=grid.n_groups)
        check_memory(method, settings.n_particles, grid.dimension, comm)
        saver = (
            None
            if checkpoint is None
            else Checkpoint(Path(checkpoint), checkpoint_interval, posterior)
        )
        display = Progress(progress and grid.rank == 0)
        display.say(
            f"psvgd: {grid.dimension:,} parameters, {settings.n_particles} particles, "
            f"{grid.n_groups} x {grid.size // grid.n_groups} ranks (particle x mesh); {target.path}"
        )
        runner = _Runner(posterior, settings, saver, display, monitor, began)
        try:
            with saver.watching() if saver else nullcontext():
                run = runner.run(start, check_gradient)
        finally:
            display.close()
        result = Result(_record(posterior, settings, run, runner), grid, target)
    display.say(str(result))
    if not result.converged and grid.rank == 0:
        warnings.warn(" ".join(result.warnings), ConvergenceWarning, stacklevel=2)
    return result


@dataclasses.dataclass
class _Runner:
    """Takes a method's steps, with the history, the display and the checkpoint around them."""

    posterior: Posterior
    settings: Settings
    saver: Checkpoint | None
    display: Progress
    monitor: Any
    began: float

    def seconds(self) -> float:
        return time.perf_counter() - self.began - self.posterior.seconds["monitor"]

    def run(self, start: Any, check_gradient: bool) -> Run:
        posterior, settings = self.posterior, self.settings
        warm = None if start is None else starting_points(posterior, settings.n_particles, start)
        identity = identify(posterior, settings, warm)
        run = self.saver.resume(identity) if self.saver else None
        if run is None:
            run = self._begin(identity, warm, check_gradient)
        else:
            posterior.n_evaluations, posterior.n_failures = run.n_evaluations, run.n_failures
            self.began -= run.seconds
            self.display.say(f"psvgd: resuming after {run.n_evaluations:,} evaluations")
        del warm
        posterior.gradient_holds = (run.gradient_error or 0.0) <= GRADIENT_SOUND
        while True:
            if self.saver:
                self.saver.run = run
            if isinstance(run.state, Finished):
                return run
            run = self._advance(run)

    def _begin(self, identity: Identity, points: Any, check_gradient: bool) -> Run:
        posterior, settings = self.posterior, self.settings
        error = gradient_error(posterior)
        if points is None:
            points = starting_points(posterior, settings.n_particles, None)
        state = first_state(first_ensemble(posterior, points), settings)
        if check_gradient and (error or 0.0) > GRADIENT_WRONG:
            problem = (
                f"The gradient is wrong: it differs from finite differences by {error:.2%}, so the "
                "run stopped at its starting particles. Check the adjoint (hippylib.modelVerify "
                "shows it) and the solvers' tolerances; check_gradient=False goes on regardless."
            )
            state = Finished(state, [problem])
        counts = posterior.n_evaluations, posterior.n_failures
        return Run(identity, state, *counts, self.seconds(), error, [])

    def _advance(self, run: Run) -> Run:
        posterior, settings = self.posterior, self.settings
        try:
            state, report = run.state.step(posterior, settings)
        except OutOfEvaluations:
            cut_short = ["The run reached max_evaluations before its end. Allow more evaluations."]
            state = Finished(run.state, [] if isinstance(run.state, Sampling) else cut_short)
        else:
            report.update(n_evaluations=posterior.n_evaluations, seconds=self.seconds())
            if self.monitor is not None:
                with posterior.timed("monitor"):
                    values = posterior.in_user_variables(state.particles()[: settings.n_particles])
                    report["monitor"] = posterior.map(self.monitor, values).mean(axis=0).tolist()
            left = settings.max_evaluations - posterior.n_evaluations
            self.display.show(report, min(report.pop("remaining"), left))
            run.history.append(report)
        return dataclasses.replace(
            run,
            state=state,
            n_evaluations=posterior.n_evaluations,
            n_failures=posterior.n_failures,
            seconds=self.seconds(),
        )


def _record(posterior: Posterior, settings: Settings, run: Run, runner: _Runner) -> Record:
    grid, target = posterior.grid, posterior.target
    with posterior.timed("moments"):
        outcome = run.state.conclude(posterior, settings)
        diagnostics, problems = judge(posterior, settings, outcome, run.gradient_error)
    if isinstance(run.state, Finished) and not run.history:
        problems = run.state.problems  # The cause; the rest only follow from it.
    gaussian, offsets = outcome.gaussian, outcome.draws.kept_points()
    centre = gaussian.subspace.lift(gaussian.centre)
    origin = posterior.in_user_variables(centre[None])[0]
    latent = None
    if target.to_user is not None:
        latent = outcome.particles + posterior.prior_mean
        for sweep in offsets:
            sweep[:] = posterior.in_user_variables(sweep + centre) - origin
    places = target.places()
    located = grid.from_first_group(
        np.vstack([places.dofs, places.components, places.coordinates.T])
    )
    subspace = outcome.subspace or gaussian.subspace
    summary = {
        "format_version": FORMAT_VERSION,
        "method": settings.method,
        "converged": not problems,
        "warnings": problems,
        "n_evaluations": posterior.n_evaluations,
        "n_iterations": len(run.history),
        "n_particles": settings.n_particles,
        "n_observations": target.n_observations,
        "dimension": grid.dimension,
        "rank": grid.dimension if settings.method == "svgd" else subspace.rank,
        "seed": settings.seed,
        "tolerance": settings.tolerance,
        "seconds": runner.seconds(),
        "diagnostics": dataclasses.asdict(diagnostics),
        "path": target.path,
        "particle_ranks": grid.n_groups,
        "mesh_ranks": grid.size // grid.n_groups,
        "timings": dict(posterior.seconds),
        "traffic": dict(grid.traffic),
    }
    return Record(
        summary=grid.from_first(summary),
        identity=run.identity,
        history=run.history,
        eigenvalues=subspace.eigenvalues,
        **vars(outcome.moments),
        particles=posterior.in_user_variables(outcome.particles),
        draw_origin=origin,
        draw_offsets=offsets,
        draw_trace=outcome.draws.trace_of_points(),
        controlled=outcome.controlled,
        latent_particles=latent,
        basis=gaussian.subspace.basis,
        basis_variances=gaussian.variances,
        dofs=located[0].astype(int),
        components=located[1].astype(int),
        coordinates=located[2:],
    )
