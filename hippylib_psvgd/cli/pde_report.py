"""What a run on a mesh writes: the fields, and each well's fit."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .. import InputError, Result, plots
from ..common import Array
from ..parallel.world import rank_of, world
from ..plots.fits import Fit, fit_figure
from ..storage.files import write_file
from ..storage.xdmf import write_fields
from .job import Report, say

FILES = (
    "fields.xdmf", "fields.h5", "fit.csv", "fit.png", "mean.png", "standard_deviation.png",
    "truth.png",
)  # fmt: skip
_MOST_WELLS_FROM_DRAWS = 5000  # With 4,096 draws each, more would take over a gigabyte.
_FINE_DRAWS = 256  # After coarse levels, a solve at every kept draw would outlast the run.
_HEADINGS = {
    "mean": "Posterior mean",
    "standard_deviation": "Posterior standard deviation",
    "truth": "True parameter",
}


def report(model: Any, names: Sequence[str], result: Result, folder: Path) -> Report:
    """Write fields.xdmf and fit.csv, and return their figures. Collective."""
    from ..backends.dolfin.fields import vertex_values

    space = model.prior.Vh
    deviation = result.variance.copy()
    deviation.set_local(np.sqrt(deviation.get_local()))
    deviation.apply("insert")
    fields = {"mean": result.mean, "variance": result.variance, "standard_deviation": deviation}
    if model.truth is not None:
        fields["truth"] = model.truth
    say("solving at the kept draws, for each well's fit.")
    fit = _fit(model, names, result)
    figures = {}
    if space.mesh().mpi_comm().bcast(rank_of(world())) == 0:
        vertices, cells, values = vertex_values(space, fields)
        if rank_of(world()) == 0:
            write_fields(folder / "fields.xdmf", vertices, cells, values)
            _write_fit(folder / "fit.csv", fit)
            figures["fit"] = fit_figure(fit, vertices, cells)
            figures |= field_figures(vertices, cells, values, model.points)
    return figures, {"rms_residual": float(np.sqrt(np.mean(fit.residuals**2)))}


def field_figures(
    vertices: Array, cells: Array, values: Mapping[str, Array], wells: Array
) -> dict[str, plots.Figure]:
    """Draw each field. The mean and the truth share one scale, so that they can be compared."""
    compared = [name for name in ("mean", "truth") if name in values]
    both = np.concatenate([values[name] for name in compared])
    limits = dict.fromkeys(compared, (both.min(), both.max()))
    return {
        name: plots.field_figure(vertices, cells, values[name], heading, wells, limits.get(name))
        for name, heading in _HEADINGS.items()
        if name in values
    }


def _fit(model: Any, names: Sequence[str], result: Result) -> Fit:
    predictions: Array
    on_levels = result.converged and result.summary()["weight_variance"] is not None
    if len(names) <= _MOST_WELLS_FROM_DRAWS and not on_levels:
        found = result.expectation(model.predict)
        fitted, predictions = found.mean, found.values
    else:
        draws = result.particles
        if on_levels and len(names) <= _MOST_WELLS_FROM_DRAWS:
            with suppress(InputError):  # A very fine mesh keeps fewer.
                draws = result.draws(_FINE_DRAWS)
        predictions = np.array([model.predict(draw) for draw in draws])
        fitted = predictions.mean(axis=0)
    low, high = np.quantile(predictions, [0.025, 0.975], axis=0)
    inferred = result.hyperparameters.get("noise")
    noise = np.broadcast_to(model.noise, len(names)) * (inferred.mean if inferred else 1.0)
    return Fit(names, model.points, model.values, noise, fitted, low, high)


def _write_fit(path: Path, fit: Fit) -> None:
    columns = dict(zip("xyz", fit.points.T, strict=False)) | {
        "observed": fit.observed,
        "noise": fit.noise,
        "fitted": fit.fitted,
        "lower_95": fit.low,
        "upper_95": fit.high,
        "residual": fit.residuals,
        "residual_over_noise": fit.residuals / fit.noise,
    }
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    encoding = "utf-8" if "".join(fit.names).isascii() else "utf-8-sig"
    with io.StringIO(newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["well", *columns])
        for name, *numbers in zip(fit.names, *columns.values(), strict=True):
            is_formula = name.startswith(("=", "+", "-", "@"))
            writer.writerow(["'" * is_formula + name, *(f"{number:.12g}" for number in numbers)])
        write_file(path, file.getvalue().encode(encoding))
