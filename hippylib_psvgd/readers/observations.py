"""A table of point observations: coordinates, value, and perhaps noise."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common import Array
from .tables import Table, read_table


@dataclass(frozen=True)
class Observations:
    points: Array
    values: Array
    noise: Array | None
    """Each value's standard deviation, if the file gives them."""
    table: Table


def read_observations(path: str | os.PathLike[str], axes: Sequence[str] = "xy") -> Observations:
    table = read_table(Path(path), [*axes, "value"])
    numbers = table.numbers([*axes, "value"] + ["noise"] * table.has("noise"))
    noise = numbers[:, -1] if table.has("noise") else None
    if noise is not None and np.any(noise <= 0):
        row = int(np.argmax(noise <= 0))
        raise table.error(
            row, f"the noise is {noise[row]:g}; a standard deviation must be positive."
        )
    return Observations(numbers[:, : len(axes)], numbers[:, len(axes)], noise, table)
