"""Figures of a parameter: maps, blocks and credible bands."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from matplotlib import dates

from ..common import Array
from .figures import Figure, panels, title

_MOST_WELLS = 1000  # More would hide the field.
_MOST_ELONGATED = 4.0  # A map that is longer for its width is stretched, and says so.
_PLANES = {2: (0, 1), 1: (0, 2), 0: (1, 2)}  # The axes that a cut across each axis shows.

# With a tetrahedron's corners in order of height, the edges that each triangle of a level cut
# joins, by the number of corners below it.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def field(
    axes: Any,
    vertices: Array,
    cells: Array,
    values: Array,
    name: str,
    wells: Array | None = None,
    **style: Any,
) -> None:
    """Draw a piecewise linear field: a curve in 1-D, or a map in 2-D.

    Parameters
    ----------
    axes
        Matplotlib's.
    vertices, cells, values
        The mesh, and the field at its vertices.
    name
        The title.
    wells
        Points to mark on a map.
    **style
        For `tripcolor`, such as `vmin`, `vmax` and `cmap`.

    Examples
    --------
    >>> figure, (axes,) = panels()
    >>> field(axes, np.array([[0, 0], [1, 0], [0, 1]]), np.array([[0, 1, 2]]), np.arange(3), "m")
    >>> axes.get_title()
    'm'
    """
    if vertices.shape[1] == 1:
        order = np.argsort(vertices[:, 0])
        axes.plot(vertices[order, 0], values[order])
        axes.set_xlabel("x")
        title(axes, name)
        return
    image = axes.tripcolor(*vertices.T, cells, values, shading="gouraud", **style)
    _mark(axes, wells)
    title(axes, name + as_map(axes, vertices))
    axes.figure.colorbar(image, ax=axes)


def field_figure(
    vertices: Array,
    cells: Array,
    values: Array,
    name: str,
    wells: Array | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """Return a figure of a field, as `field` draws it; in 3-D, of three cuts through the middle.

    Parameters
    ----------
    vertices, cells, values, name, wells
        As for `field`.
    limits
        The ends of the scale, for figures that are to be compared. By default the values' own.

    Returns
    -------
    Figure

    Examples
    --------
    >>> corners = np.array([[0, 0, 0], [4, 0, 0], [0, 4, 0], [0, 0, 2.0]])
    >>> field_figure(corners, np.array([[0, 1, 2, 3]]), np.arange(4), "m").axes[0].get_title()
    'cut at z = 1'
    """
    low, high = limits or (values.min(), values.max())
    style = {"vmin": low, "vmax": high}
    if vertices.shape[1] < 3:
        figure, (axes,) = panels()
        field(axes, vertices, cells, values, name, wells, **style)
        if vertices.shape[1] == 1:
            axes.update_datalim([(vertices[0, 0], low), (vertices[0, 0], high)])
            axes.autoscale_view()
        return figure
    figure, row = panels(3)
    for axes, across in zip(row, _PLANES, strict=True):
        image = _draw_cut(axes, vertices, cells, values, across, style)
    _mark(row[0], wells)
    figure.colorbar(image, ax=row)
    figure.suptitle(name, parse_math=False)
    return figure


def cut(
    vertices: Array, cells: Array, values: Array, across: int, level: float
) -> tuple[Array, Array]:
    """Return the triangles (n, 3, 3) in which a plane meets tetrahedra, and the values (n, 3)."""
    heights = vertices[:, across] - level
    n_below = np.sum(heights[cells] <= 0, axis=1)
    table, parts = np.column_stack([vertices, values]), []
    for count, edges in _CUT_EDGES.items():
        crossed = cells[n_below == count]
        ordered = np.take_along_axis(crossed, heights[crossed].argsort(axis=1), axis=1)
        low, high = ordered[:, edges].reshape(-1, 3, 2).transpose(2, 0, 1)
        share = heights[low] / (heights[low] - heights[high])
        parts.append(table[low] + share[..., None] * (table[high] - table[low]))
    corners = np.concatenate(parts)
    return corners[..., :3], corners[..., 3]


def as_map(axes: Any, places: Array, labels: str = "xy") -> str:
    """Label and scale axes to show these places. Return words for the title, if it is stretched."""
    width, height = np.ptp(places, axis=0)
    elongation = max(width / height, height / width)
    stretch = 1.0 if elongation <= _MOST_ELONGATED else float(f"{elongation / 2:.1g}")
    axes.set(xlabel=labels[0], ylabel=labels[1], aspect=stretch if width > height else 1 / stretch)
    axes.set(xlim=(places[:, 0].min(), places[:, 0].max()))
    axes.set(ylim=(places[:, 1].min(), places[:, 1].max()))
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))  # Map coordinates in full.
    axes.locator_params(axis="x", nbins=3 if np.abs(places[:, 0]).max() >= 1e4 else 5)
    return f" ({labels[int(width > height)]} stretched {stretch:g} times)" * (stretch > 1)


def _draw_cut(
    axes: Any, vertices: Array, cells: Array, values: Array, across: int, style: dict[str, Any]
) -> Any:
    heights = vertices[:, across]
    level = (heights.min() + heights.max()) / 2
    if not np.any((heights[cells].min(axis=1) <= level) & (level < heights[cells].max(axis=1))):
        level = heights[cells[0]].mean()  # The middle falls between separate pieces.
    corners, on_cut = cut(vertices, cells, values, across, level)
    shown = list(_PLANES[across])
    places, triangles = corners.reshape(-1, 3)[:, shown], np.arange(on_cut.size).reshape(-1, 3)
    image = axes.tripcolor(*places.T, triangles, on_cut.ravel(), shading="gouraud", **style)
    stretched = as_map(axes, vertices[:, shown], "".join("xyz"[axis] for axis in shown))
    title(axes, f"cut at {'xyz'[across]} = {level:.8g}{stretched}")
    return image


def _mark(axes: Any, wells: Array | None) -> None:
    if wells is not None and len(wells) <= _MOST_WELLS:
        axes.plot(*wells.T[:2], "k.", ms=3)


def blocks(axes: Any, values: Array, name: str) -> None:
    """Draw a square of blocks.

    Parameters
    ----------
    axes
        Matplotlib's.
    values
        One for each block, x fastest.
    name
        The title.

    Examples
    --------
    >>> figure, (axes,) = panels()
    >>> blocks(axes, np.arange(64), "m")
    >>> axes.images[0].get_array().shape
    (8, 8)
    """
    side = round(len(values) ** 0.5)
    image = axes.imshow(values.reshape(side, side), origin="lower", extent=(0, 1, 0, 1))
    axes.figure.colorbar(image, ax=axes)
    title(axes, name)


def band(
    axes: Any,
    x: Sequence[Any] | Array,
    draws: Array,
    name: str,
    curves: Mapping[str, Array | None] | None = None,
    data: tuple[Any, Array] | None = None,
) -> None:
    """Draw the mean and the 90% band of a curve's draws.

    Parameters
    ----------
    axes
        Matplotlib's.
    x, draws
        Numbers or dates, and the curve there at each draw, (n, len(x)).
    name
        The title.
    curves
        Further curves by their labels; None is skipped.
    data
        The x and y of points to mark.

    Examples
    --------
    >>> figure, (axes,) = panels()
    >>> band(axes, [0, 1], np.array([[0.0, 2], [2, 4]]), "u")
    >>> axes.lines[0].get_ydata().tolist()
    [1.0, 3.0]
    """
    axes.fill_between(x, *np.quantile(draws, [0.05, 0.95], axis=0), alpha=0.3, label="90% band")
    axes.plot(x, draws.mean(axis=0), label="posterior mean")
    for label, curve in (curves or {}).items():
        if curve is not None:
            axes.plot(x, curve, "--", color="C3", lw=1, label=label)
    if data is not None:
        axes.plot(*data, "k.", ms=4, label="data")
    if isinstance(x[0], date):
        locator = dates.AutoDateLocator()
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    title(axes, name)
    axes.legend(fontsize="small")
