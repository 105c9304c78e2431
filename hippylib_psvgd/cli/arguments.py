"""The command line."""

from __future__ import annotations

import argparse
import io
import math
import re
from collections.abc import Callable, Sequence
from contextlib import redirect_stderr, redirect_stdout, suppress
from functools import partial
from pathlib import Path
from typing import Any

from .. import __version__
from ..run.preflight import METHODS
from . import aquifer, array_jobs, pde_jobs, pde_report
from .job import Job

_SHARP_TOLERANCE = 0.03  # On a sharp, curved posterior the usual one outruns the budget.
_TABLES_NOISE = "standard deviation (default: the table's, else inferred)"


class _PositiveOrUnknown(argparse.Action):
    """A number, or "unknown": that keeps the default, and adds sample's option to `unknowns`."""

    def __call__(self, parser: Any, namespace: Any, text: Any, flag: str | None = None) -> None:
        if text == "unknown":
            namespace.unknowns = {**namespace.unknowns, self.const: text}
            return
        try:
            setattr(namespace, self.dest, _positive(text))
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentError(self, f'{error}; or "unknown"') from None


def parse(argv: Sequence[str] | None, quiet: bool) -> argparse.Namespace:
    if not quiet:
        return _parser().parse_args(argv)
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        return _parser().parse_args(argv)


def _parser() -> argparse.ArgumentParser:
    text = "Sample the posterior of a ready-made problem; under mpirun, on more cores."
    parser = argparse.ArgumentParser("psvgd", description=text, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="problem", required=True)

    def command(prepare: Callable[[argparse.Namespace], Job], *files: str) -> Any:
        """Add the subcommand that a function names and describes, and that writes `files`."""
        text = prepare.__doc__
        sub = commands.add_parser(prepare.__name__, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(prepare=prepare, files=files, unknowns={}, robust=False, coarse_cells=None)
        _add_shared(sub.add_argument_group("sampling and output"))
        return sub

    sub = command(pde_jobs.subsurface, *pde_report.FILES)
    _add_mesh(sub, 32)
    _add_variants(sub)
    _add_noise(sub)

    sub = command(aquifer.elliptic, *pde_report.FILES)
    _add_mesh(sub, 32, (2, 3))
    _add_variants(sub)
    _add_aquifer(sub)

    _add_mesh(command(pde_jobs.linear, *pde_report.FILES), 64, (1, 2))

    sub = command(array_jobs.membrane, "mean.png", "standard_deviation.png")
    _add(sub, "--data", Path, "PATH", "measurements.txt, or its folder")
    _add_noise(sub)
    sub.set_defaults(tolerance=_SHARP_TOLERANCE)

    sub = command(array_jobs.diffusion, "bands.png")
    _add(sub, "--data", Path, "FILE", "a table of t, value and perhaps noise")
    _add(sub, "--columns", _columns, "t=NAME,...", "its names for t, value or noise")
    _add_noise(sub, _TABLES_NOISE)

    sub = command(array_jobs.logistic, "scores.png")
    _add(sub, "--data", Path, "PATH", "Arcene's folder, or a CSV of features and a label")
    _add(sub, "--test", Path, "FILE", "a CSV to test on (default: a fifth of --data)")
    _add(sub, "--label", str, "NAME", "the label's column", "label")
    _add(sub, "--features", _names, "NAME,...", "default: all but identifiers and text")
    sub.add_argument("--prior", choices=("gaussian", "uniform"), default="gaussian")
    _add(sub, "--prior-scale", _positive, "VALUE", "standard deviation (default: the likeliest)")

    sub = command(array_jobs.covid, "bands.png")
    _add(sub, "--data", Path, "FILE", "a COVID Tracking Project history CSV")
    _add(sub, "--state", str, "CODE", "its two letters, if the file has several")
    _add(sub, "--days", int, "N", "days to fit", 96)
    _add(sub, "--population", _positive, "N", "default: the state's")
    _add_noise(sub, "of the counts' logarithms (default: inferred; the paper's is 1)")
    sub.set_defaults(tolerance=_SHARP_TOLERANCE)
    return parser


def _add(group: Any, names: str, kind: Any, metavar: str, text: str, default: Any = None) -> None:
    """Add a flag that takes one value. Its help ends with its default."""
    text += "" if default is None else " (default %(default)s)"
    group.add_argument(*names.split(), type=kind, metavar=metavar, help=text, default=default)


def _add_shared(group: Any) -> None:
    add = partial(_add, group)
    group.add_argument("--method", choices=list(METHODS), default="auto")
    group.add_argument("--paper-kernel", action="store_true", help="for psvgd, as in its paper")
    add("--particles", int, "N", "default 64 for auto, dili and laplace, else 256")
    add("--seed", _natural, "SEED", "of the sampler", 0)
    add("--data-seed", _natural, "SEED", "of simulated data", 0)
    text = "error to stop at (default 0.012 for auto, else 0.05; for membrane and covid 0.03)"
    add("--tolerance", _positive, "ERROR", text)
    add("--max-evaluations", _natural, "N", "default 200000")
    add("--max-iterations", _natural, "N", "of transport, psvgd or svgd", 200)
    add("--output", Path, "FOLDER", "for the result and its figures", Path("out"))
    group.add_argument("--overwrite", action="store_true", help="replace files in that folder")
    add("--checkpoint", Path, "FILE", "save here, and resume from here (default: in that folder)")
    add("--checkpoint-interval", _positive, "SECONDS", "between saves", 300.0)


def _add_mesh(sub: Any, cells: int, dimensions: tuple[int, ...] = ()) -> None:
    _add(sub, "--cells", int, "N", "cells a side", cells)
    if dimensions:
        sub.add_argument("--dimension", type=int, choices=dimensions, default=dimensions[0])
    _add(sub, "--mesh-ranks", int, "N", "MPI processes that share each mesh", 1)
    sub.add_argument("--stock", action="store_true", help="hIPPYlib's solves, not accelerated")

    group = sub.add_argument_group("forecasts and decisions")
    text = "the head at a point, or the flow out through a boundary with a --head; repeat it"
    shape = "head=X,Y|flow=NAME"
    group.add_argument("--forecast", type=_forecast, action="append", metavar=shape, help=text)
    _add(group, "--next-wells", _natural, "N", "choose so many, for the first forecast if any")
    _add(group, "--next-noise", _positive, "VALUE", "their noise (default: the wells' median)")
    text = "sample again without each well that the draws cannot leave out, however long it takes"
    group.add_argument("--leave-one-out", action="store_true", help=text)


def _add_variants(sub: Any) -> None:
    sub.add_argument("--robust", action="store_true", help="Student-t noise, against outliers")
    text = "of the mesh that does the sampling; 0 for none (default: levels, where they pay)"
    _add(sub, "--coarse-cells", _natural, "N", text)


def _add_noise(group: Any, number: str | None = None) -> None:
    """`number` says what a number means, if the subcommand takes one."""
    add = partial(group.add_argument, "--noise", action=_PositiveOrUnknown, const="noise")
    if number is None:
        add(choices=["unknown"], help="infer a factor on the stated noise")
    else:
        add(help=f'{number}; "unknown" infers a factor on the table\'s')


def _add_aquifer(sub: Any) -> None:
    sub.add_argument("--iterative", action="store_true", help="Krylov solvers, for large meshes")

    group = sub.add_argument_group("mesh and observations")
    _add(group, "--mesh", Path, "FILE", ".msh, .vtu, .vtk, .xdmf or dolfin .xml")
    _add(group, "--observations --data", Path, "FILE", "x, y, value and perhaps noise and name")
    _add(group, "--columns", _columns, "x=NAME,...", "the table's own names for those")
    _add_noise(group, _TABLES_NOISE)

    group = sub.add_argument_group("what drives the flow")
    group.add_argument(
        "--head",
        type=_head,
        action="append",
        metavar="NAME=VALUE",
        help="fix the head on a side (left, right, bottom, top; west, east, south, north) or on a "
        "named boundary of the mesh; repeat it (default bottom=0 and top=1)",
    )
    _add(group, "--pumping", Path, "FILE", "a table of x, y and the rate extracted")
    _add(group, "--pumping-columns", _columns, "x=NAME,...", "its own names for those")
    text = "of a rate that takes water out (MODFLOW's is negative); needed if any is negative"
    group.add_argument("--extraction-sign", choices=("positive", "negative"), help=text)
    _add(group, "--recharge", _finite, "RATE", "inflow per area of the map", 0.0)

    group = sub.add_argument_group("prior of m, the log-transmissivity")
    text = "the median of exp(m); needed with --pumping or --recharge"
    _add(group, "--transmissivity --conductivity", _positive, "VALUE", text)
    add = partial(group.add_argument, action=_PositiveOrUnknown, metavar="VALUE|unknown")
    text = "where the correlation falls to 0.14 (default 0.89 of the longest side, in 3-D 0.63)"
    add("--correlation-length", const="correlation_length", help=text)
    text = "standard deviation (default 1.1 to 1.5, by the domain's shape)"
    add("--prior-deviation", const="prior_scale", help=text)
    _add(group, "--gamma", _positive, "VALUE", "or the covariance (delta - gamma Laplacian)^-2")
    _add(group, "--delta", _positive, "VALUE", "given one alone, gamma is 0.1 and delta is 1")


def _positive(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")


def _finite(text: str) -> float:
    with suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise argparse.ArgumentTypeError(f"must be a number, not {text!r}")


def _head(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name.strip():
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, such as west=135.5, not {text!r}")
    return name.strip(), _finite(value)


def _forecast(text: str) -> tuple[str, Any]:
    kind, _, where = (each.strip() for each in text.partition("="))
    if kind not in ("head", "flow") or not where:
        raise argparse.ArgumentTypeError(f"must be like head=0.5,0.2 or flow=lake, not {text!r}")
    return kind, [*map(_finite, where.split(","))] if kind == "head" else where


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _columns(text: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in re.split(r",(?=\s*\w+\s*=)", text)]
    columns = {role.strip().lower(): name.strip() for role, _, name in pairs}
    if not all(columns.values()) or len(columns) < len(pairs):
        raise argparse.ArgumentTypeError(f"must be like x=Easting,value=Level, not {text!r}")
    return columns


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number, zero or more, not {text!r}")
    return int(text)
