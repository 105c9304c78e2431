"""The one entry point."""

from __future__ import annotations

import dataclasses
import os
import time
import warnings
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from ..common import ConvergenceWarning, ModelWarning
from ..inference.kernels import Kernel, gaussian_kernel
from ..parallel import Comm, failing_together, keeping_checkpoint_signal, limited_threads, world
from ..results.decisions.reruns import Reruns
from ..results.result import Result
from ..storage.checkpoint import Checkpoint, stored_identity
from .audit import REPEATED, accelerated_solves_differ
from .conclusion import conclude, outcome_of
from .identity import OWN_LEVELS
from .loop import Runner
from .models import posterior_of, reserve_last_solves
from .preflight import check_memory, check_positive, checked_settings
from .progress import Progress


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
    kernel: Kernel | None = None,
    start: Any = None,
    quantities: Mapping[str, Any] | None = None,
    coarse: Any = None,
    noise: Any = None,
    prior_scale: Any = None,
    correlation_length: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 300.0,
    accelerate: bool = True,
    check_gradient: bool = True,
    monitor: Any = None,
    progress: bool = True,
    comm: Comm = None,
) -> Result:
    """Sample the posterior of a model. All MPI processes call this together.

    Parameters
    ----------
    model
        A `hippylib.Model`, anything that behaves as one, or an `ArrayModel`.
    method
        "auto" (Hamiltonian Monte Carlo around a Gaussian in the informed subspace), "laplace"
        (that Gaussian alone, with its error), "transport" (Stein steps alone), "dili" (one
        chain a process), "psvgd" (projected Stein steps, after Chen and Ghattas, 2020, and then a
        few Metropolis-corrected ones) or "svgd".
    n_particles
        64 for "auto", "dili" and "laplace", else 256; more if there are more processes.
    seed
        One seed and number of particles give one result, to rounding, on any number of processes.
    tolerance
        The error wanted in the mean, in posterior standard deviations, and in the variance,
        relative. 0.012 for "auto", else 0.05.
    max_evaluations
        Never exceeded. 200,000; none with a radial `kernel`. A Hessian action counts as one.
    max_iterations
        Of the Stein loop.
    rank_tolerance
        The least eigenvalue that the subspace keeps.
    rebuild_every, step_tolerance, cycle_tolerance
        With a `kernel`, "psvgd" builds a new basis after so many iterations or so small a mean
        step, and stops after so small a mean move on one basis.
    kernel
        A radial kernel, for "psvgd" and "svgd". `gaussian_kernel` gives the paper's "psvgd".
    start
        An earlier `Result`, perhaps on another mesh, or a `hippylib.GaussianLRPosterior`.
    quantities
        Functions of the parameter, or hIPPYlib QoIs, by name. They are evaluated at every draw, and
        the run goes on until they too meet the tolerance. See `Result.quantities`.
    coarse
        By default a large finite element model gets coarse levels, which do the sampling;
        a few hundred solves of `model` correct the result. False keeps to one level. Or give the
        same model on a coarser mesh, or of a lower degree. A poor one costs time, and is reported.
    noise, prior_scale, correlation_length
        "unknown", or a `scipy.stats` distribution, to infer a factor on the noise's deviation, the
        prior's deviation or its correlation length. `noise` may be a list, with an entry or None
        for each of `misfit.misfits`, each model of `joint`, or each group of `grouped`. See
        `Result.hyperparameters`.
    checkpoint, checkpoint_interval
        A file to resume from if it exists, also with a lower `tolerance` or more evaluations. It is
        written every so many seconds, on SIGUSR1, SIGTERM, Ctrl-C or an exception, and at the end.
    accelerate
        Whether to give stock hIPPYlib problems and priors quicker solves, where those agree:
        at the start, and again at posterior draws.
    check_gradient
        Whether to stop at once if the gradient is far from finite differences. If not, the
        Metropolis step still keeps "auto" and "dili" exact.
    monitor
        A function of the parameter, whose mean over the particles goes in `history`.
    progress
        Whether the first process shows progress, the expected cost and a closing summary.
    comm
        The processes that take part; COMM_WORLD by default.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        On every process, if an argument or the model cannot be used.

    Examples
    --------
    >>> result = psvgd.sample(model, quantities={"high": lambda x: x[0] > 1.5}, progress=False)
    >>> print(result.converged, abs(result.quantities["high"].mean - 0.059) < 0.01)
    True True
    """
    began, comm = time.perf_counter(), comm or world()
    options: dict[str, Any] = {
        "method": method,
        "n_particles": n_particles,
        "seed": seed,
        "tolerance": tolerance,
        "max_evaluations": max_evaluations,
        "max_iterations": max_iterations,
        "rank_tolerance": rank_tolerance,
        "rebuild_every": rebuild_every,
        "step_tolerance": step_tolerance,
        "cycle_tolerance": cycle_tolerance,
        "kernel": kernel,
        "quantities": quantities,
        "has_coarse": coarse is not None and not isinstance(coarse, bool),
    }
    unknowns = {
        "noise": noise,
        "prior_scale": prior_scale,
        "correlation_length": correlation_length,
    }
    early_signal = nullcontext() if checkpoint is None else keeping_checkpoint_signal()
    with early_signal, limited_threads(), failing_together(comm):
        with failing_together(comm):
            settings = checked_settings(**options)
            check_positive("checkpoint_interval", checkpoint_interval, or_zero=True)
            path = None if checkpoint is None else Path(checkpoint)
        stored = {} if path is None else stored_identity(path, comm)
        if kernel is None and stored.get("kernel"):  # A run that began with a kernel keeps one.
            options["kernel"] = gaussian_kernel
            settings = checked_settings(**options)
        resumed = path if stored else None
        posterior = posterior_of(
            model, coarse, unknowns, settings, accelerate, resumed, OWN_LEVELS in stored, comm
        )
        grid = posterior.grid
        settings = checked_settings(grid.n_groups, stored.get("n_particles"), **options)
        if method == "dili":
            settings = dataclasses.replace(settings, n_chains=grid.n_groups)
        room = check_memory(
            method, settings.n_particles, grid.dimension, comm, settings.kernel is not None
        )
        posterior.ledger.most_directions = room
        reserve_last_solves(posterior, settings)
        saver = None if path is None else Checkpoint(path, checkpoint_interval, posterior)
        display = Progress(progress and grid.rank == 0)
        display.say(
            f"psvgd: {grid.dimension:,} parameters, {settings.n_particles} particles, "
            f"{grid.n_groups} x {grid.size // grid.n_groups} processes (particle x mesh); "
            f"{posterior.problem.description}"
        )
        if grid.n_groups > settings.n_particles:
            display.say(
                f"psvgd: processes will stand idle; use at least {grid.n_groups} particles."
            )
        runner = Runner(posterior, settings, saver, display, monitor, began)
        try:
            with saver.watching() if saver else nullcontext():
                run = runner.run(start, check_gradient, stored)
            outcome = outcome_of(posterior, settings, run)
            if accelerated_solves_differ(posterior, run, outcome):
                display.say(f"psvgd: {REPEATED}")
                with saver.watching() if saver else nullcontext():
                    run = runner.run_with_own_solves(run.identity, start, check_gradient)
                outcome = outcome_of(posterior, settings, run)
        finally:
            display.close()
        reruns = Reruns(sample, unknowns)
        result = conclude(posterior, settings, run, outcome, runner.seconds, reruns)
    display.say(str(result))
    if grid.rank == 0:
        if not result.converged:
            warnings.warn(" ".join(result.summary()["problems"]), ConvergenceWarning, stacklevel=2)
        for text in result.fit.warnings(result.converged):
            warnings.warn(text, ModelWarning, stacklevel=2)
    return result
