"""What a run on a mesh writes: the fields, each well's fit, the forecasts and the next wells."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import LeftOut, Plan, Result
from ..common import Array
from ..parallel.world import rank_of, world
from ..plots import decisions, fits
from ..plots.report import field_figures
from ..results.fields import fields_at_vertices
from ..results.fit import naming_observations
from ..storage.files import write_file
from ..storage.xdmf import write_fields
from .job import MOST_DRAWING, Report, say
from .questions import Questions

FILES = (
    "fields.xdmf", "fields.h5", "fit.csv", "fit.png", "left_out.png", "mean.png",
    "standard_deviation.png", "truth.png",
)  # fmt: skip
_FEW_WELLS = 20  # Most of so few pin a direction each, and a rerun for each one is affordable.


def report(
    model: Any, names: Sequence[str], questions: Questions, result: Result, folder: Path
) -> Report:
    """Write fields.xdmf and the tables, and return the figures. Collective."""
    fields = fields_at_vertices(result, {} if model.truth is None else {"truth": model.truth})
    assert fields is not None
    say("solving at the kept draws, for each well's fit.")
    fit, left_out = fits.fit_of(result, names, model.points), _left_out(result, names, questions)
    forecasts, plan = questions.answers(result, fit.noise)
    for text in plan.warnings if plan else ():
        say(text)
    extras: dict[str, Any] = {"rms_residual": float(np.sqrt(np.mean(fit.residuals**2)))}
    extras["flagged_wells"] = left_out and [names[i] for i in left_out.flagged]
    extras["forecasts"] = {
        name: {"mean": each.mean, "deviation": each.variance**0.5, "error": _finite(each.error)}
        for name, each in forecasts.items()
    }
    extras["next_wells"] = plan and questions.candidates[plan.chosen].tolist()
    if rank_of(world()) == 0:
        write_fields(folder / "fields.xdmf", *fields)
        _write_table(folder / "fit.csv", names, fit.points, _fit_columns(fit, left_out))
        if plan:
            _write_plan(folder / "next_wells.csv", plan, questions.candidates)
    if rank_of(world()) >= MOST_DRAWING:
        return {}, extras
    figures = {"fit": fits.fit_figure(fit, *fields[:2]), **field_figures(*fields, model.points)}
    if left_out:
        figures["left_out"] = decisions.left_out_figure(left_out)
    if forecasts:
        figures["forecasts"] = decisions.forecasts_figure(forecasts)
    if plan:
        figures["next_wells"] = decisions.plan_figure(plan, fields, model.points)
    return figures, extras


def _left_out(result: Result, names: Sequence[str], questions: Questions) -> LeftOut | None:
    if len(names) > fits.MOST_WELLS_FROM_DRAWS:
        return None
    limits: dict[str, Any] = {} if result.converged else {"max_evaluations": 0}
    is_quick = len(names) <= _FEW_WELLS and not result.n_coarse_evaluations
    with naming_observations(names):
        found = result.leave_one_out(only_suspects=not (questions.reruns_all or is_quick), **limits)
    for text in found.warnings if result.converged else ():
        say(text)
    if result.converged and np.isnan(found.mean).any() and not (questions.reruns_all or is_quick):
        say(
            "those wells are not suspect, so they have nan in fit.csv; --leave-one-out fills it in."
        )
    return found


def _finite(number: float) -> float | None:
    return number if np.isfinite(number) else None


def _fit_columns(fit: fits.Fit, left_out: LeftOut | None) -> dict[str, Array]:
    columns = {
        "observed": fit.observed,
        "noise": fit.noise,
        "fitted": fit.fitted,
        "lower_95": fit.low,
        "upper_95": fit.high,
        "residual": fit.residuals,
        "residual_over_noise": fit.residuals / fit.noise,
    }
    if left_out is None:
        return columns
    return columns | {
        "left_out_mean": left_out.mean,
        "left_out_deviation": left_out.deviation,
        "left_out_residual": left_out.residuals,
        "flagged": 1 * np.isin(np.arange(len(fit.names)), left_out.flagged),
    }


def _write_plan(path: Path, plan: Plan, candidates: Array) -> None:
    """The chosen wells come first, with their numbers, and then all other places by their worth."""
    others = np.argsort(-plan.worth, kind="stable")
    order = np.append(plan.chosen, others[~np.isin(others, plan.chosen)])
    name, alone = ("gain", plan.worth) if plan.variances is None else ("variance", plan.variances)
    rest = np.full(len(order) - len(plan.chosen), np.nan)
    columns = {name: alone[order], "error": plan.errors[order]}
    columns["together"] = np.append(plan.together, rest)
    columns["together_error"] = np.append(plan.together_errors, rest)
    numbers = [str(n + 1) * (n < len(plan.chosen)) for n in range(len(order))]
    _write_table(path, numbers, candidates[order], columns)


def _write_table(
    path: Path, names: Sequence[str], points: Array, columns: Mapping[str, Array]
) -> None:
    columns = {**dict(zip("xyz", points.T, strict=False)), **columns}
    # Without the byte-order mark, Excel misreads names that are not ASCII.
    encoding = "utf-8" if "".join(names).isascii() else "utf-8-sig"
    with io.StringIO(newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["well", *columns])
        for name, *numbers in zip(names, *columns.values(), strict=True):
            is_formula = name.startswith(("=", "+", "-", "@"))
            writer.writerow(["'" * is_formula + name, *(f"{number:.12g}" for number in numbers)])
        write_file(path, file.getvalue().encode(encoding))
