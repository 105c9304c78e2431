"""The command line."""

from __future__ import annotations

import argparse
import io
import math
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Any

from .. import __version__
from ..run.preflight import METHODS
from . import aquifer, array_jobs, pde_jobs, pde_report
from .job import Job

_FILES = {
    "membrane": ("mean.png", "standard_deviation.png"),
    "diffusion": ("bands.png",),
    "logistic": ("scores.png",),
    "covid": ("bands.png",),
}
"""What each subcommand without a mesh writes, beside the files of all."""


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
    with ExitStack() as stack:
        if quiet:
            stack.enter_context(redirect_stdout(io.StringIO()))
            stack.enter_context(redirect_stderr(io.StringIO()))
        return _parser().parse_args(argv)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="psvgd",
        description="Sample the posterior of a ready-made problem; under mpirun, on more cores.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="problem", required=True)

    def command(name: str, prepare: Callable[[argparse.Namespace], Job], text: str) -> Any:
        sub = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        sub.set_defaults(prepare=prepare, files=_FILES.get(name, pde_report.FILES))
        sub.set_defaults(unknowns={}, robust=False, coarse_cells=None)
        _add_shared(sub.add_argument_group("sampling and output").add_argument)
        return sub.add_argument

    def add_mesh(add: Any, cells: int, dimensions: tuple[int, ...] = ()) -> None:
        add("--cells", type=int, default=cells, help=f"cells a side (default {cells})")
        if dimensions:
            add(
                "--dimension",
                type=int,
                choices=dimensions,
                default=dimensions[0],
                help="of the unit cube",
            )
        add(
            "--mesh-ranks",
            type=int,
            default=1,
            metavar="N",
            help="MPI processes that share each mesh (default 1)",
        )
        add("--stock", action="store_true", help="stock hIPPYlib, without accelerated solves")

    def add_wells(add: Any) -> None:
        add("--robust", action="store_true", help="Student-t noise, which outliers cannot pull far")
        add(
            "--coarse-cells",
            type=_natural,
            default=None,
            metavar="N",
            help="of the mesh that does the sampling; 0 for none (default: levels are made from "
            "the mesh, where they pay)",
        )

    add = command("subsurface", pde_jobs.subsurface, "The subsurface flow of hIPPYlib's tutorial.")
    add_mesh(add, 32)
    add_wells(add)
    _add_noise(add)

    add = command("elliptic", aquifer.elliptic, "Log-permeability from hydraulic heads.")
    add_mesh(add, 32, (2, 3))
    add_wells(add)
    add("--iterative", action="store_true", help="Krylov solvers, for large 3-D meshes")
    _add_aquifer(commands.choices["elliptic"])

    add = command(
        "linear", pde_jobs.linear, "A diffusion-reaction source, with a closed-form posterior."
    )
    add_mesh(add, 64, (1, 2))

    add = command("membrane", array_jobs.membrane, "The Aristoff-Bangerth benchmark.")
    add("--data", type=Path, metavar="PATH", help="measurements.txt, or its folder")
    _add_noise(add)

    add = command("diffusion", array_jobs.diffusion, "The forcing of a conditional diffusion.")
    add("--data", type=Path, metavar="FILE", help="a table of t, value and perhaps noise")
    add("--columns", type=_columns, metavar="t=NAME,...", help="its names for t, value or noise")
    _add_noise(add, "standard deviation (default: the table's, else inferred)")

    add = command("logistic", array_jobs.logistic, "Bayesian logistic regression.")
    add(
        "--data",
        type=Path,
        metavar="PATH",
        help="Arcene's folder, or a CSV of features and a label",
    )
    add("--test", type=Path, metavar="FILE", help="a CSV to test on (default: a fifth of --data)")
    add("--label", default="label", metavar="NAME", help="the label's column (default label)")
    add("--features", type=_names, metavar="NAME,...", help="default: all but identifiers and text")
    add("--prior", choices=("gaussian", "uniform"), default="gaussian")
    add(
        "--prior-scale",
        type=_positive,
        help="standard deviation (default: the likeliest in training)",
    )

    add = command("covid", array_jobs.covid, "Daily contact reduction from hospitalisations.")
    add("--data", type=Path, metavar="FILE", help="a COVID Tracking Project history CSV")
    add("--state", help="its two-letter code, if the file has several")
    add("--days", type=int, default=96, help="days to fit (default 96)")
    add("--population", type=_positive, help="default: the state's")
    _add_noise(add, "of the counts' logarithms (default: inferred; the paper's is 1)")
    for name in ("membrane", "covid"):  # Sharp and curved: the usual tolerance outruns the budget.
        commands.choices[name].set_defaults(tolerance=0.03)
    return parser


def _add_noise(add: Any, number: str | None = None, **options: Any) -> None:
    """`number` says what a number means, if the subcommand takes one."""
    if number is None:
        options = {"choices": ["unknown"], "help": "infer a factor on the stated noise"}
    else:
        options["help"] = f'{number}; "unknown" infers a factor on the table\'s'
    add("--noise", action=_PositiveOrUnknown, const="noise", **options)


def _add_aquifer(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("mesh and observations").add_argument
    add("--mesh", type=Path, metavar="FILE", help=".msh, .vtu, .vtk, .xdmf or dolfin .xml")
    add(
        "--observations",
        "--data",
        type=Path,
        metavar="FILE",
        help="CSV or .xlsx of x, y, value and perhaps noise and name",
    )
    add("--columns", type=_columns, metavar="x=NAME,...", help="the table's own names for those")
    _add_noise(add, "standard deviation (default: the table's, else inferred)")

    add = parser.add_argument_group("what drives the flow").add_argument
    add(
        "--head",
        type=_head,
        action="append",
        metavar="NAME=VALUE",
        help="fix the head on a side (left, right, bottom, top; west, east, south, north) or on a "
        "named boundary of the mesh; repeat it (default bottom=0 and top=1)",
    )
    add("--pumping", type=Path, metavar="FILE", help="a table of x, y and the rate extracted")
    add("--pumping-columns", type=_columns, metavar="x=NAME,...", help="its own names for those")
    add(
        "--extraction-sign",
        choices=("positive", "negative"),
        help="of a rate that takes water out (MODFLOW's is negative); needed if any is negative",
    )
    add("--recharge", type=_finite, default=0.0, metavar="RATE", help="inflow per area of the map")

    add = parser.add_argument_group("prior of m, the log-transmissivity").add_argument
    add(
        "--transmissivity",
        "--conductivity",
        type=_positive,
        metavar="VALUE",
        help="the median of exp(m); needed with --pumping or --recharge",
    )
    add(
        "--correlation-length",
        action=_PositiveOrUnknown,
        const="correlation_length",
        metavar="LENGTH",
        help="where the correlation falls to 0.14 (default 0.89 of the longest side, in 3-D 0.63); "
        'or "unknown"',
    )
    add(
        "--prior-deviation",
        action=_PositiveOrUnknown,
        const="prior_scale",
        metavar="VALUE",
        help='standard deviation (default 1.1 to 1.5, by the domain\'s shape); or "unknown"',
    )
    add("--gamma", type=_positive, help="or give the covariance (delta - gamma Laplacian)^-2")
    add("--delta", type=_positive, help="given one alone, gamma is 0.1 and delta is 1")


def _add_shared(add: Any) -> None:
    add("--method", choices=list(METHODS), default="auto")
    add("--particles", type=int, metavar="N", help="default 64 for auto and dili, else 256")
    add("--seed", type=_natural, default=0, help="of the sampler (default 0)")
    add(
        "--data-seed",
        type=_natural,
        default=0,
        metavar="SEED",
        help="of simulated data (default 0)",
    )
    add(
        "--tolerance",
        type=_positive,
        help="error to stop at (default 0.012 for auto, else 0.05; for membrane and covid 0.03)",
    )
    add("--max-evaluations", type=_natural, metavar="N", help="default 200000")
    add(
        "--max-iterations",
        type=_natural,
        default=200,
        metavar="N",
        help="of transport, psvgd or svgd",
    )
    add("--output", type=Path, default=Path("out"), metavar="FOLDER", help="default out")
    add("--overwrite", action="store_true", help="replace files in the output folder")
    add(
        "--checkpoint",
        type=Path,
        metavar="FILE",
        help="save here, and resume from here (default: in the output folder)",
    )
    add(
        "--checkpoint-interval",
        type=_positive,
        default=300.0,
        metavar="SECONDS",
        help="default 300",
    )


def _positive(text: str) -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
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
