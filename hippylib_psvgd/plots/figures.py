"""Make, title and save Matplotlib figures, with no global state."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..storage.files import write_file


def panels(columns: int = 1, rows: int = 1) -> tuple[Figure, Any]:
    """Return a figure and a flat array of its axes, row by row.

    >>> figure, axes = panels(3, 2)
    >>> len(axes)
    6
    """
    figure = Figure(figsize=(5.0 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Figure, path: Path) -> None:
    """Write a figure, in the format of the path's extension."""
    path = Path(path) if Path(path).suffix else Path(path).with_suffix(".png")
    write_file(path, rendered(figure, path.suffix[1:]))


def rendered(figure: Figure, extension: str = "png") -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format=extension, dpi=110)
    return content.getvalue()


def title(axes: Any, text: str) -> None:
    """Set a title that stays text, whatever dollar signs it has."""
    axes.set_title(text, parse_math=False)
