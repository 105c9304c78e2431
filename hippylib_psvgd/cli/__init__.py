"""The `psvgd` command. Exit status: 0 converged, 3 not converged, 2 bad input, 1 otherwise."""

from __future__ import annotations

import argparse
import atexit
import gc
import json
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .. import ConvergenceWarning, InputError, ModelWarning, sample
from ..backends.dolfin.fenics import MissingFenicsError
from ..inference.kernels import gaussian_kernel
from ..inference.posterior import ModelBreakdown
from ..parallel import Comm, failing_together, keeping_checkpoint_signal, limited_threads, world
from ..parallel.failure import origin_of
from ..parallel.world import rank_of, size_of
from ..plots.figures import Figure, rendered
from ..plots.report import run_figures
from ..readers.tables import LeftOutWarning
from ..results.fit import naming_observations
from ..run.preflight import check_particles
from ..storage.checkpoint import stored_identity
from ..storage.files import check_writable, write_file
from .arguments import parse
from .folder import Folder
from .job import MOST_DRAWING, Job, say
from .variants import coarse_model, make_robust

NOT_CONVERGED = 3


@keeping_checkpoint_signal()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the program's; return its exit status."""
    atexit.register(gc.freeze)  # Spares Python its last, slow searches for garbage.
    comm = None
    try:
        comm = world()
        arguments = parse(argv, quiet=rank_of(comm) > 0)
        with limited_threads(), failing_together(comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The summary says it.
            warnings.simplefilter("ignore", ModelWarning)
            warnings.simplefilter("ignore", LeftOutWarning)  # The job's notes say it.
            converged = _run(arguments, comm)
    except (InputError, MissingFenicsError, ModelBreakdown) as error:
        if origin_of(error) in (None, rank_of(comm)):
            print(f"psvgd: {error}", file=sys.stderr, flush=True)
        if comm is not None:
            comm.Barrier()  # mpirun ends the other processes as soon as one exits.
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as error:
        if size_of(comm) > 1 and origin_of(error) is None:
            raise  # The other processes know nothing of it, and must be aborted.
        return 128 + signal.SIGINT
    return 0 if converged else NOT_CONVERGED


def _run(arguments: argparse.Namespace, comm: Comm) -> bool:
    """Return whether the run converged."""
    if arguments.paper_kernel and arguments.method != "psvgd":
        raise InputError("--paper-kernel needs --method psvgd.")
    if arguments.particles is not None:
        check_particles(arguments.method, arguments.particles)
    folder = Folder(arguments, comm)
    with folder.advising():
        stored_identity(folder.checkpoint, comm)  # Refuses damage before the model is built.
    folder.refuse_others_files()
    check_writable(folder.path / "result.h5", comm)
    with failing_together(comm):
        job = _prepared(arguments)
    simulated = not (getattr(arguments, "data", None) or getattr(arguments, "observations", None))
    if simulated:
        say("no data were given, so they are simulated from the model.")
    for note in job.notes:
        say(note)
    with failing_together(comm):
        coarse, notes = coarse_model(job, arguments)
        notes = [*make_robust(job.model, arguments), *notes]
    for note in notes:
        say(note)
    with folder.advising(), naming_observations(job.names):
        result = sample(
            job.model,
            method=arguments.method,
            n_particles=arguments.particles,
            seed=arguments.seed,
            tolerance=arguments.tolerance,
            max_evaluations=arguments.max_evaluations,
            max_iterations=arguments.max_iterations,
            kernel=gaussian_kernel if arguments.paper_kernel else None,
            checkpoint_interval=arguments.checkpoint_interval,
            checkpoint=folder.checkpoint,
            accelerate=not getattr(arguments, "stock", False),
            monitor=job.monitor,
            coarse=coarse,
            **arguments.unknowns,
        )
    with folder.writing():
        result.save(folder.path / "result.h5", overwrite=True)
        with failing_together(comm):
            figures, extras = job.report(result, folder.path)
        with failing_together(comm):
            if rank_of(comm) == 0:
                setting = {"simulated_data": simulated, "notes": [*job.notes, *notes]}
                text = json.dumps({**result.summary(), **setting, **job.facts, **extras}, indent=2)
                write_file(folder.path / "summary.json", f"{text}\n".encode())
        _write_figures(run_figures(result) | figures, folder.path, comm)
    say(f"wrote {folder.path}")
    if result.converged:
        folder.finish()
    else:
        say(
            f"not converged (exit status {NOT_CONVERGED}). The same command, with a larger "
            f"--max-evaluations or --tolerance, goes on from {folder.checkpoint}."
        )
        if "noise" in arguments.unknowns:
            say("few observations say little of their noise, and a stated level converges sooner.")
    return result.converged


def _prepared(arguments: argparse.Namespace) -> Job:
    try:
        return arguments.prepare(arguments)
    except MemoryError:
        raise InputError(
            "there is not enough memory to read the input and build the model. The mesh or a table "
            "is too large, or its file is damaged and states a wrong size."
        ) from None


def _write_figures(figures: dict[str, Figure], folder: Path, comm: Comm) -> None:
    """Several processes render them. The first writes them, as only it need see the folder."""
    n_drawing = min(size_of(comm), MOST_DRAWING)
    with failing_together(comm):
        mine = [name for n, name in enumerate(figures) if n % n_drawing == rank_of(comm)]
        share = {name: rendered(figures[name]) for name in mine}
    shares = comm.gather(share) if comm else [share]
    with failing_together(comm):
        for share in shares or ():
            for name, content in share.items():
                write_file(folder / f"{name}.png", content)
