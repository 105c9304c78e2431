"""How well a posterior fits point observations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..common import Array, random_stream
from ..inference.estimate.weights import resampled
from ..results.at_draws import estimated
from ..results.decisions.kept import KeptDraws
from ..results.decisions.pointwise import Observations
from ..results.result import Result
from .fields import as_map
from .figures import Figure, panels, title

_MOST_NAMED = 40  # More names do not fit under an axis.
_LONGEST_NAME = 16
MOST_WELLS_FROM_DRAWS = 5000  # With 4,096 draws each, more would take over a gigabyte.
_FINE_DRAWS = 256  # After coarse levels, a solve at every kept draw would outlast the run.


@dataclass(frozen=True)
class Fit:
    """For each well: the observation, and the posterior of its noise-free value."""

    names: Sequence[str]
    points: Array
    observed: Array
    noise: Array
    fitted: Array
    """The posterior mean."""
    low: Array
    high: Array
    """With `low`, the 95% credible interval."""

    @property
    def residuals(self) -> Array:
        return self.observed - self.fitted


def fit_of(result: Result, names: Sequence[str], points: Array) -> Fit:
    """Solve at the kept draws, or at as many as can be afforded. Collective."""
    kept = KeptDraws.of(result, progress=True)
    problem, record = kept.problem, kept.record
    seen, rows = Observations.of(problem), np.arange(record.draw_trace[..., 0].size)
    if len(names) > MOST_WELLS_FROM_DRAWS:
        found = problem.forward.predict(np.array([*map(problem.space.unwrap, result.particles)]))
    elif record.draw_shares is not None:
        picks = resampled(record.draw_shares, _FINE_DRAWS, random_stream(0, "draws"))
        picks, repeats = np.unique(picks, return_inverse=True)
        found = kept.values(problem.forward, picks)[repeats]
    else:
        found = kept.values(problem.forward, rows)
    predictions = found[:, seen.entries] * seen.units
    fitted = predictions.mean(axis=0)
    if len(names) <= MOST_WELLS_FROM_DRAWS and record.draw_corrections is None:
        fitted = estimated(record, predictions).estimates.mean
    noise, factors = seen.noise.scales[seen.entries] * seen.units, result.hyperparameters
    for i, group in enumerate(seen.noise.groups[seen.entries]):
        inferred = factors.get("noise") or factors.get(f"noise[{group}]")
        noise[i] *= inferred.mean if inferred else 1.0
    low, high = np.quantile(predictions, [0.025, 0.975], axis=0)
    return Fit(names, points, seen.data, noise, fitted, low, high)


def fit_figure(fit: Fit, vertices: Array, cells: Array) -> Figure:
    """Draw fitted against observed values, each well's residual, and on a map where they lie."""
    figure, row = panels(2 if vertices.shape[1] == 1 else 3)
    _draw_agreement(row[0], fit)
    _draw_residuals(row[1], fit)
    if vertices.shape[1] > 1:
        _draw_map(row[2], fit, vertices, cells)
    return figure


def _draw_agreement(axes: Any, fit: Fit) -> None:
    axes.vlines(fit.observed, fit.low, fit.high, alpha=0.5, label="95% credible interval")
    axes.plot(fit.observed, fit.fitted, ".", label="posterior mean")
    axes.axline((fit.observed.mean(),) * 2, slope=1, color="0.6", lw=0.8, zorder=0)
    axes.set(xlabel="observed", ylabel="fitted")
    axes.ticklabel_format(useOffset=False)
    axes.legend(fontsize="small")
    title(axes, "Fitted against observed")


def _draw_residuals(axes: Any, fit: Fit) -> None:
    wells = np.arange(1, len(fit.observed) + 1)
    edges, reach = np.arange(len(wells) + 1) + 0.5, 2 * fit.noise
    axes.stairs(reach, edges, baseline=-reach, fill=True, color="0.88", label="twice the noise")
    axes.axhline(0, color="0.6", lw=0.8)
    axes.vlines(wells, fit.observed - fit.high, fit.observed - fit.low, alpha=0.5)
    axes.plot(wells, fit.residuals, ".", label="with its 95% interval")
    if len(wells) <= _MOST_NAMED:
        labels = [name[:_LONGEST_NAME] for name in fit.names]
        axes.set_xticks(wells, labels, rotation=90, fontsize="small", parse_math=False)
    axes.set(xlabel="well", ylabel="observed less fitted")
    axes.use_sticky_edges = False
    axes.margins(x=0.01, y=0.2)
    axes.legend(fontsize="small", loc="upper center", ncols=2)
    title(axes, "Residuals")


def _draw_map(axes: Any, fit: Fit, vertices: Array, cells: Array) -> None:
    shade_mesh(axes, vertices, cells)
    scaled = fit.residuals / fit.noise
    reach = max(np.abs(scaled).max(), 2.0)
    style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "edgecolors": "k", "linewidths": 0.4}
    order = np.abs(scaled).argsort()  # Of wells at one place, the worst lies on top.
    dots = axes.scatter(*fit.points[order].T[:2], c=scaled[order], s=25, clip_on=False, **style)
    axes.figure.colorbar(dots, ax=axes)
    title(axes, "Residual / noise" + as_map(axes, vertices[:, :2]))


def shade_mesh(axes: Any, vertices: Array, cells: Array) -> None:
    # Seen from above, a tetrahedron's faces cover the same ground as it does.
    faces = cells if cells.shape[1] == 3 else np.vstack([np.delete(cells, n, 1) for n in range(3)])
    shade = {"cmap": "Greys", "vmin": 0, "vmax": 1, "shading": "gouraud"}
    axes.tripcolor(*vertices.T[:2], faces, np.full(len(vertices), 0.15), **shade)
