"""What a subcommand hands to the command."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError, Result
from ..parallel.world import rank_of, world
from ..plots.figures import Figure
from ..readers.observations import Observations

Report = tuple[dict[str, Figure], dict[str, Any]]
"""Figures by name, and further entries for summary.json."""
MOST_DRAWING = 4
"""So many MPI processes make all the figures, and each renders a share. The others need none."""


@dataclass(frozen=True)
class Job:
    """A model, and how to report on its posterior."""

    model: Any
    report: Callable[[Result, Path], Report]
    """Called on every MPI process, with the output folder."""
    monitor: Any = None
    on_cells: Callable[[int], Any] | None = None
    """Builds the same model, with the same data, on so many cells a side. None for a mesh file."""
    notes: Sequence[str] = ()
    """Printed before the run: what was read and left out, and the prior and the noise in use."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """Further entries for summary.json."""
    names: Sequence[str] = ()
    """Of the observations, in the order of the misfit's rows."""


def say(text: str) -> None:
    """Tell the user something once, however many MPI processes there are."""
    if rank_of(world()) == 0:
        print(f"psvgd: {text}", file=sys.stderr, flush=True)


def check_needs(arguments: argparse.Namespace, table: str, *flags: str) -> None:
    """Refuse flags that describe a table which is not given."""
    for flag in flags:
        if getattr(arguments, flag.replace("-", "_")) and not getattr(arguments, table):
            raise InputError(f"--{flag} is for the table of --{table}, which is not given.")


def check_one_noise(read: Observations | None, arguments: argparse.Namespace) -> None:
    if read and read.noise is not None and arguments.noise is not None:
        raise InputError(f"{read.table.path} has a noise column; leave out --noise.")


def noise_in_use(
    arguments: argparse.Namespace, noise: Any, is_known: bool = True, of: str = ""
) -> str:
    """Have the run infer a noise level that nobody has stated; return what to tell the user."""
    low, high = np.min(noise), np.max(noise)
    level = f"{low:.3g}{f' to {high:.3g}' * bool(high > low)}{of}"
    if not is_known:
        arguments.unknowns = {**arguments.unknowns, "noise": "unknown"}
        return f"noise: not stated by --noise or the table, so inferred, as a factor on {level}."
    factor = ", times an inferred factor" * ("noise" in arguments.unknowns)
    return f"noise: standard deviation {level}{factor}."
