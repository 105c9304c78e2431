"""Files of bare numbers, with no header."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from ..common import Array, InputError
from .text import decoded, parse_number, quoted, read_bytes


def read_numbers(path: Path) -> Array:
    """Return (rows, columns) from lines of numbers between spaces, tabs or semicolons."""
    rows: list[Array] = []
    for number, line in enumerate(decoded(path, read_bytes(path))[0].split("\n"), 1):
        words = re.sub(r'[;"]', " ", line.partition("#")[0]).split()
        if not words:
            continue
        try:
            row = np.array(words, dtype=float)
        except ValueError:
            row = np.array([_with_comma(word) for word in words])
        if not np.isfinite(row).all():
            word = words[int(np.argmin(np.isfinite(row)))]
            raise InputError(
                f"{path}, line {number}: {quoted(word)} is not a finite number, or its comma is "
                "ambiguous. Write numbers as 1234.5, with spaces between them."
            )
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"{path}, line {number}: {len(row)} numbers, where the first line has "
                f"{len(rows[0])}. Is the file cut short?"
            )
        rows.append(row)
    if not rows:
        raise InputError(f"{path} holds no numbers.")
    return np.array(rows)


def _with_comma(word: str) -> float:
    readings = {parse_number(word, decimal) for decimal in ".,"} - {None}
    return readings.pop() or 0.0 if len(readings) == 1 else np.nan
