"""The `psvgd` command. Exit status: 0 done, 2 bad input, 1 any other failure."""

from __future__ import annotations

import argparse
import json
import signal
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .. import ConvergenceWarning, InputError, ModelWarning, Result, plots, sample
from ..backends.dolfin.fenics import MissingFenicsError
from ..parallel import Comm, failing_together, keeping_checkpoint_signal, limited_threads, world
from ..parallel.failure import origin_of
from ..parallel.world import rank_of, size_of
from ..readers.tables import LeftOutWarning
from ..run.preflight import check_particles
from ..storage import hdf5
from ..storage.files import write_file
from ..targets.posterior import ModelBreakdown
from .arguments import parse
from .job import Job
from .variants import coarse_model, make_robust

_SETTINGS = (
    "method",
    "seed",
    "tolerance",
    "max_evaluations",
    "max_iterations",
    "checkpoint_interval",
)


@keeping_checkpoint_signal()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, by default the program's; return its exit status."""
    comm = None
    try:
        comm = world()
        arguments = parse(argv, quiet=rank_of(comm) > 0)
        with limited_threads(), failing_together(comm), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # The summary says it.
            warnings.simplefilter("ignore", ModelWarning)
            warnings.simplefilter("ignore", LeftOutWarning)  # The job's notes say it.
            _run(arguments, comm)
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
    return 0


def _run(arguments: argparse.Namespace, comm: Comm) -> None:
    folder, speaks = arguments.output, rank_of(comm) == 0
    with failing_together(comm):
        if arguments.particles is not None:
            check_particles(arguments.method, arguments.particles)
        if speaks and not arguments.overwrite:
            _refuse_existing(folder, arguments.checkpoint)
    hdf5.check_writable(folder / "result.h5", comm)
    with failing_together(comm):
        job: Job = arguments.prepare(arguments)
        coarse, notes = coarse_model(job, arguments)
        notes = [*job.notes, *make_robust(job.model, arguments), *notes]
    if speaks and job.simulated:
        print("psvgd: no data were given, so they are simulated from the model.", file=sys.stderr)
    for note in notes if speaks else ():
        print(f"psvgd: {note}", file=sys.stderr, flush=True)
    result = sample(
        job.model,
        n_particles=arguments.particles,
        checkpoint=arguments.checkpoint,
        accelerate=not getattr(arguments, "stock", False),
        monitor=job.monitor,
        coarse=coarse,
        **arguments.unknowns,
        **{name: getattr(arguments, name) for name in _SETTINGS},
    )
    result.save(folder / "result.h5", overwrite=True)
    with failing_together(comm):
        figures, extras = job.report(result, folder)
    with failing_together(comm):
        if speaks:
            setting = {"simulated_data": job.simulated, "notes": notes, **job.facts}
            _write_report(result, folder, figures, setting | extras)
            print(f"psvgd: wrote {folder}", file=sys.stderr)


def _refuse_existing(folder: Path, checkpoint: Path | None) -> None:
    existing = [path for path in (folder / "result.h5", folder / "summary.json") if path.exists()]
    if not existing:
        return
    if checkpoint is not None and checkpoint.is_file() and existing[0].name == "result.h5":
        # A run that was killed while it wrote its outputs may finish them.
        with (
            hdf5.opened(existing[0], "result") as old,
            hdf5.opened(checkpoint, "checkpoint") as new,
        ):
            if old["identity"][()] == new["identity"][()]:
                return
    raise InputError(f"{existing[0]} exists already. Name another --output, or pass --overwrite.")


def _write_report(
    result: Result, folder: Path, figures: dict[str, plots.Figure], extras: dict[str, object]
) -> None:
    text = json.dumps(result.summary() | extras, indent=2)
    write_file(folder / "summary.json", f"{text}\n".encode())
    spectrum, (axes,) = plots.panels()
    plots.spectrum(result, axes)
    figures |= {"spectrum": spectrum, "convergence": plots.convergence(result)}
    for name, figure in figures.items():
        plots.save(figure, folder / f"{name}.png")
