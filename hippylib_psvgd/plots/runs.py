"""Figures of a run: its spectrum and its convergence."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from ..results.result import Result
from .figures import panels, title


def spectrum(result: Result, axes: Any) -> None:
    """Draw the final eigenvalues over those of some earlier bases."""
    earlier = [i for i, row in enumerate(result.history) if "eigenvalues" in row]
    for i in earlier[:: max(len(earlier) // 4, 1)]:
        values = np.maximum(result.history[i]["eigenvalues"], 1e-16)
        axes.semilogy(np.arange(len(values)) + 1, values, lw=1, label=f"iteration {i}")
    final = np.maximum(result.eigenvalues[: 2 * result.rank + 10], 1e-16)
    axes.semilogy(np.arange(len(final)) + 1, final, "k.", label="final")
    if result.method != "svgd":
        capped = ", capped" if result.diagnostics.rank_capped else ""
        label = f"subspace dimension {result.rank}{capped}"
        axes.axvline(result.rank + 0.5, color="grey", ls=":", label=label)
    axes.set(xlabel="index", ylabel="eigenvalue")
    title(axes, "How far the data inform each direction,\nagainst the prior")
    axes.legend(fontsize="small")


def convergence(result: Result) -> Figure:
    """Draw the error against the tolerance, beside the misfit and under the verdict."""
    figure, (left, right) = panels(2)
    _errors(result, left)
    for phase in dict.fromkeys(row["phase"] for row in result.history):
        rows = [row for row in result.history if row["phase"] == phase]
        right.plot(*_series(rows, "misfit"), ".", label=phase)
    positive = all(row["misfit"] > 0 for row in result.history)
    right.set(xlabel="evaluations", ylabel="mean misfit", yscale="log" if positive else "linear")
    if result.history:
        right.legend(fontsize="small")
    lines = [line for line in str(result).splitlines() if not line.startswith("  !")]
    figure.set_figheight(4.8)
    figure.suptitle(
        "\n".join(lines), x=0.02, ha="left", family="monospace", size=9, parse_math=False
    )
    return figure


def _errors(result: Result, axes: Any) -> None:
    tolerance, n = result.summary()["tolerance"], result.n_evaluations
    final = max(result.diagnostics.mean_error, result.diagnostics.variance_error)
    counts, errors = _series([row for row in result.history if row["n_evaluations"] < n], "error")
    axes.semilogy([*counts, n], [*errors, final], "o-", label="estimated error")
    low, high = min(*errors, final, tolerance) / 2, max(*errors, final, tolerance) * 2
    axes.axhspan(low, tolerance, color="C2", alpha=0.15, label=f"tolerance {tolerance:g}")
    axes.set(
        xlabel="evaluations", ylabel="larger of the mean's and the variance's", xlim=(0, 1.05 * n)
    )
    if 0 < low < high < np.inf:
        axes.set_ylim(low, high)
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    axes.yaxis.set_major_formatter("{x:g}")
    title(axes, f"The error is {final / tolerance:.2g} times the tolerance")
    axes.legend(fontsize="small")


def _series(rows: list[dict[str, Any]], name: str) -> tuple[list[int], list[float]]:
    rows = [row for row in rows if name in row]
    return [row["n_evaluations"] for row in rows], [row[name] for row in rows]
