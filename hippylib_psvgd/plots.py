"""Figures. Each function draws on a new Matplotlib figure, and `save` writes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from .common import Array
from .problems import covid, diffusion
from .result import Result


def panels(columns: int = 1, rows: int = 1) -> tuple[Figure, Any]:
    figure = Figure(figsize=(5.0 * columns, 3.8 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def save(figure: Figure, path: Path) -> None:
    figure.savefig(path, dpi=110)


def title(axes: Any, text: str) -> None:
    axes.set_title(text, parse_math=False)


def spectrum(result: Result, axes: Any) -> None:
    """Draw the final eigenvalues over those of some earlier bases."""
    earlier = [
        (i, row["eigenvalues"]) for i, row in enumerate(result.history) if "eigenvalues" in row
    ]
    for i, values in earlier[:: max(len(earlier) // 4, 1)]:
        axes.semilogy(
            np.arange(len(values)) + 1, np.maximum(values, 1e-16), lw=1, label=f"iteration {i}"
        )
    final = np.maximum(result.eigenvalues[: 2 * result.rank + 10], 1e-16)
    axes.semilogy(np.arange(len(final)) + 1, final, "k.", label="final")
    if result.method != "svgd":
        capped = ", capped" if result.diagnostics.rank_capped else ""
        axes.axvline(result.rank + 0.5, color="grey", ls=":", label=f"rank {result.rank}{capped}")
    axes.set(xlabel="index", ylabel="eigenvalue")
    title(axes, f"Gradient information; truncation bound {result.diagnostics.truncation_bound:.2g}")
    axes.legend(fontsize="small")


def convergence(result: Result) -> Figure:
    """Draw the misfit and the error against evaluations, beside the verdict."""
    figure, (left, right) = panels(2)

    def draw(axes: Any, name: str, label: str, phase: str | None = None, style: str = ".-") -> None:
        rows = [r for r in result.history if name in r and phase in (None, r["phase"])]
        if rows:
            axes.plot(
                [r["n_evaluations"] for r in rows], [r[name] for r in rows], style, label=label
            )

    for phase in dict.fromkeys(row["phase"] for row in result.history):
        draw(left, "misfit", phase, phase)
    draw(right, "step_norm", "step")
    draw(right, "power", "likelihood's power")
    draw(right, "acceptance", "acceptance")
    draw(right, "error", "estimated error", style="o-")
    right.axhline(result.summary()["tolerance"], color="grey", ls=":", label="tolerance")
    positive = all(row["misfit"] > 0 for row in result.history)
    left.set(xlabel="evaluations", ylabel="mean misfit", yscale="log" if positive else "linear")
    right.set(xlabel="evaluations", yscale="log")
    for axes in (left, right)[not result.history :]:
        axes.legend(fontsize="small")
    lines = [line for line in str(result).splitlines() if not line.startswith("  !")]
    figure.set_figheight(4.8)
    figure.suptitle(
        "\n".join(lines), x=0.02, ha="left", family="monospace", size=9, parse_math=False
    )
    return figure


def field(
    axes: Any,
    vertices: Array,
    cells: Array,
    values: Array,
    name: str,
    wells: Array | None = None,
    **style: Any,
) -> None:
    """Draw a piecewise linear field: a curve in 1-D, a map in 2-D, a middle slab in 3-D."""
    title(axes, name)
    if vertices.shape[1] == 1:
        order = np.argsort(vertices[:, 0])
        axes.plot(vertices[order, 0], values[order])
        axes.set_xlabel("x")
        return
    if vertices.shape[1] == 2:
        image = axes.tripcolor(*vertices.T, cells, values, shading="gouraud", **style)
        if wells is not None and len(wells) <= 1000:
            axes.plot(*wells.T, "k.", ms=3)
        axes.set(xlabel="x", ylabel="y", aspect="equal")
    else:
        depth = np.abs(vertices[:, 1] - np.median(vertices[:, 1]))
        slab = depth <= np.quantile(depth, len(vertices) ** (-1 / 3))
        image = axes.tripcolor(
            *vertices[slab][:, [0, 2]].T, values[slab], shading="gouraud", **style
        )
        axes.set(xlabel="x", ylabel="z", aspect="equal")
    axes.margins(0)
    axes.figure.colorbar(image, ax=axes)


def blocks(axes: Any, values: Array, name: str) -> None:
    """Draw a square of blocks, x fastest."""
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
    """Draw the mean and the 90% band of draws (n, len(x)), with named curves and data points."""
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


def diffusion_bands(
    axes: Any, problem: diffusion.Diffusion, result: Result, label: str = ""
) -> None:
    """Draw the forcing and the path, on two axes. Collective."""
    times, truth, draws = diffusion.TIMES, problem.truth, result.expectation(lambda x: x).values
    band(axes[0], times, draws, f"{label} Forcing x(t)", {"truth": truth})
    curves = {"truth": None if truth is None else diffusion.path(truth)}
    data = times[problem.steps], problem.values
    band(axes[1], times, diffusion.path(draws), f"{label} Path u(t)", curves, data)


def covid_bands(axes: Any, problem: covid.Covid, result: Result, label: str) -> None:
    """Draw the contact reduction and the number in hospital, on two axes. Collective."""
    days, draws = problem.dates, result.expectation(lambda x: x).values
    fitted = {"deterministic fit": covid.reduction(problem.optimum)}
    band(axes[0], days, covid.reduction(draws), f"{label}: contact reduction", fitted)
    band(
        axes[1],
        days,
        problem.predict(draws),
        f"{label}: in hospital",
        data=(days, problem.data.counts),
    )
    axes[1].set_yscale("log")


def learning_curves(curves: Mapping[str, list[dict[str, float]]]) -> Figure:
    """Draw each run's test scores, one row an iteration, against iterations and seconds."""
    figure, axes = panels(2, 2)
    for row, score in enumerate(("accuracy", "log_predictive_density")):
        for name, curve in curves.items():
            values = [each[score] for each in curve]
            axes[2 * row].semilogx(np.arange(len(curve)) + 1, values, label=name)
            axes[2 * row + 1].semilogx([each["seconds"] for each in curve], values, label=name)
        axes[2 * row].set(xlabel="iteration", ylabel="test " + score.replace("_", " "))
        axes[2 * row + 1].set(xlabel="seconds")
    axes[0].legend(fontsize="small")
    return figure
