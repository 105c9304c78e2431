"""All the figures of a result, for a script and for the command."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, InputError, real_array
from ..parallel import failing_together
from ..results.decisions.left_out import LeftOut
from ..results.decisions.plan import Plan
from ..results.expectation import Expectation
from ..results.fields import fields_at_vertices, refuse_existing
from ..results.result import Result
from .decisions import forecasts_figure, left_out_figure, plan_figure
from .fields import field_figure
from .figures import Figure, panels, save
from .fits import fit_figure, fit_of
from .runs import convergence, spectrum

_HEADINGS = {
    "mean": "Posterior mean",
    "standard_deviation": "Posterior standard deviation",
    "truth": "True parameter",
}


def save_figures(
    result: Result,
    folder: str | os.PathLike[str],
    *,
    wells: Any = None,
    truth: Any = None,
    forecasts: Mapping[str, Expectation] | None = None,
    plan: Plan | None = None,
    left_out: LeftOut | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Write the figures that the command writes, as PNG files. All MPI processes call this.

    They are the spectrum and the convergence; on a mesh, maps of the mean and the standard
    deviation; and one for each further argument.

    Parameters
    ----------
    result, folder
        The folder is made if need be.
    wells
        The point of each observation, (n, dimension), to mark on the maps and to draw the fit.
        The fit takes a solve at each kept draw.
    truth
        The parameter that the data were simulated from.
    forecasts
        An `Expectation` of one number for each name, for histograms. By default, the `quantities`.
    plan, left_out
        From `Result.next_observations` and `Result.leave_one_out`.
    overwrite
        Whether to replace files that exist.

    Returns
    -------
    list of Path

    Examples
    --------
    >>> from hippylib_psvgd.plots import save_figures
    >>> first = {"first": result.expectation(lambda x: x[0])}
    >>> [path.name for path in save_figures(result, "out", forecasts=first)]
    ['spectrum.png', 'convergence.png', 'forecasts.png']
    """
    grid, fit = result._grid, None
    fields = fields_at_vertices(result, {} if truth is None else {"truth": truth})
    if forecasts is None:
        forecasts = {k: each for k, each in result.quantities.items() if np.ndim(each.mean) == 0}
    with failing_together(grid.comm):
        if any(np.ndim(getattr(each, "mean", [])) for each in forecasts.values()):
            raise InputError("each forecast must be the Expectation of one number.")
        wells = None if wells is None else real_array(wells, "wells")
        if wells is not None and (not fields or wells.shape[1:] != fields.vertices.shape[1:]):
            raise InputError("wells need a model with a mesh, and a row of coordinates for each.")
    noise = result._problem and result._problem.noise
    if wells is not None and noise and np.sum(~noise.is_misfit) == len(wells):
        fit = fit_of(result, [str(n + 1) for n in range(len(wells))], wells)
    with failing_together(grid.comm):
        figures = {}
        if grid.rank == 0:
            figures = run_figures(result)
            figures |= field_figures(*fields, wells) if fields else {}
            figures |= {"fit": fit_figure(fit, *fields[:2])} if fit and fields else {}
            figures |= {"forecasts": forecasts_figure(forecasts)} if forecasts else {}
            figures |= {"next_wells": plan_figure(plan, fields, wells)} if plan else {}
            figures |= {"left_out": left_out_figure(left_out)} if left_out else {}
        refuse_existing(paths := [Path(folder) / f"{name}.png" for name in figures], overwrite)
        for figure, path in zip(figures.values(), paths, strict=True):
            save(figure, path)
    return grid.from_first(paths)


def run_figures(result: Result) -> dict[str, Figure]:
    figure, (axes,) = panels()
    spectrum(result, axes)
    return {"spectrum": figure, "convergence": convergence(result)}


def field_figures(
    vertices: Array, cells: Array, values: Mapping[str, Array], wells: Array | None
) -> dict[str, Figure]:
    """Draw each field. The mean and the truth share one scale, so that they can be compared."""
    figures = {}
    for part in (name.removeprefix("mean") for name in values if name.startswith("mean")):
        compared = [name for name in ("mean", "truth") if name + part in values]
        both = np.concatenate([values[name + part] for name in compared])
        limits = dict.fromkeys(compared, (both.min(), both.max()))
        for name, heading in _HEADINGS.items():
            if (shown := values.get(name + part)) is not None:
                heading += part.replace("_", ", component ")
                figure = field_figure(vertices, cells, shown, heading, wells, limits.get(name))
                figures[name + part] = figure
    return figures
