"""Figures for a decision: forecasts, the worth of each place, and observations left out."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ..common import Array
from ..results.decisions.left_out import LeftOut
from ..results.decisions.plan import Plan
from ..results.expectation import Expectation
from ..results.fields import Fields
from .fields import as_map
from .figures import Figure, panels, title
from .fits import shade_mesh

_DOTS_AREA = 30_000
"""In square points: about that of a map, so that a dense set of candidates fills it."""


def forecasts_figure(forecasts: Mapping[str, Expectation]) -> Figure:
    columns = min(len(forecasts), 3)
    figure, row = panels(columns, -(-len(forecasts) // columns))
    for axes, (name, found) in zip(row, forecasts.items(), strict=False):
        axes.hist(np.ravel(found.values), bins=int(2 * len(found.values) ** (1 / 3)), density=True)
        axes.set(ylabel="posterior density")
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(axis="x", nbins=5)
        title(axes, f"{name}\nmean {found.mean:.5g}, standard deviation {found.variance**0.5:.4g}")
    for axes in row[len(forecasts) :]:
        axes.remove()
    return figure


def plan_figure(plan: Plan, fields: Fields | None, wells: Array | None) -> Figure:
    """Draw a map, seen from above with the best on top; or the worth along a line."""
    figure, (axes,) = panels()
    has_forecast, points = plan.variances is not None, plan.points
    worth, stretched = plan.worth * (100 if has_forecast else 1), ""
    label = "forecast's variance removed, %" if has_forecast else "information gained, nats"
    if fields and points is not None and fields.vertices.shape[1] > 1:
        places, order = points[:, :2], np.argsort(worth)
        shade_mesh(axes, fields.vertices, fields.cells)
        size = min(_DOTS_AREA / len(np.unique(places, axis=0)), 60)
        dots = axes.scatter(*places[order].T, c=worth[order], s=size, marker="s", linewidths=0)
        figure.colorbar(dots, ax=axes, label=label)
        if wells is not None:
            axes.plot(*wells.T[:2], "o", color="k", mec="w", ms=4, mew=0.5)
        stretched = as_map(axes, fields.vertices[:, :2])
    else:
        places = np.column_stack([np.arange(len(worth)) if points is None else points[:, 0], worth])
        axes.plot(*places.T, ".")
        axes.set(xlabel="candidate" if points is None else "x", ylabel=label)
    for number, place in enumerate(places[plan.chosen], 1):
        circle = {"boxstyle": "circle,pad=0.2", "fc": "w", "ec": "C3"}
        axes.text(*place, str(number), ha="center", va="center", size="small", bbox=circle)
    title(axes, f"The worth of one more observation{stretched}")
    return figure


def left_out_figure(left_out: LeftOut) -> Figure:
    figure, (axes,) = panels()
    axes.axhspan(-2, 2, color="0.88")
    axes.plot(np.arange(len(left_out.residuals)) + 1, left_out.residuals, ".")
    axes.plot(left_out.flagged + 1, left_out.residuals[left_out.flagged], "o", color="C3")
    axes.set(xlabel="observation, counted from 1", ylabel="observed less predicted, in deviations")
    title(axes, "Each observation against the others")
    return figure
