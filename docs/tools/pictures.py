"""Run the examples of the pages that are named, and draw their pictures in docs/figures."""

import os
import sys
import tempfile
from collections.abc import Callable
from types import SimpleNamespace as Names
from typing import Any

import numpy as np
from examples import DOCS, blocks, run

from hippylib_psvgd import plots
from hippylib_psvgd.plots import Figure


def band(axes: Any, x: Any, mean: Any, low: Any, high: Any, truth: Any = None) -> None:
    axes.fill_between(x, low, high, alpha=0.3, label="95% credible band")
    axes.plot(x, mean, label="posterior mean")
    if truth is not None:
        axes.plot(x, truth, "k--", label="truth")
    axes.legend()


def histogram(axes: Any, values: Any, name: str, truth: float) -> None:
    axes.hist(values, bins=40, density=True, label="posterior draws")
    axes.axvline(truth, color="black", linestyle="--", label="truth")
    axes.set(xlabel=name, ylabel="density")
    axes.legend()


def field(axes: Any, x: Any, y: Any, values: Any, title: str, **style: Any) -> None:
    axes.figure.colorbar(axes.tripcolor(x, y, values, shading="gouraud", **style))
    axes.set(title=title, aspect="equal", xlim=(0, 1), ylim=(0, 1))


def predictions(page: Names) -> Figure:
    figure, (left, right) = plots.panels(2)
    state = [page.model.generate_vector(page.hp.STATE), page.model.truth, None]
    page.model.solveFwd(state[0], state)
    head = page.hp.vector2Function(state[0], page.model.problem.Vh[0])
    truth = [head(*point) for point in page.line]
    band(left, [y for _, y in page.line], page.heads.mean, page.low, page.high, truth)
    left.set(xlabel="y", ylabel="head at x = 0.3")
    histogram(right, page.flow.values, "flow", page.qoi.eval(state))
    return figure


def boundary(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    mean, truth = (each.get_local()[page.y == 0] for each in (page.result.mean, page.truth))
    curves = np.array([page.x[page.y == 0], mean, page.low, page.high, truth])
    band(axes, *curves[:, np.argsort(curves[0])])
    axes.set(xlabel="x", ylabel="log-leakage at y = 0")
    return figure


def two_fields(page: Names) -> Figure:
    figure, axes = plots.panels(3, 2)
    signed = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    columns = [
        ("truth", page.truth.get_local(), signed),
        ("posterior mean", page.result.mean.get_local(), signed),
        ("standard deviation", np.sqrt(page.result.variance.get_local()), {}),
    ]
    rows = {"Log-permeability": page.is_first, "Log-recharge": ~page.is_first}
    for panels, (name, part) in zip(axes.reshape(2, 3), rows.items(), strict=True):
        for each, (title, values, style) in zip(panels, columns, strict=True):
            field(each, page.x[part], page.y[part], values[part], f"{name}: {title}", **style)
            each.scatter(*page.wells.T, s=14, c="white", edgecolors="black")
    return figure


def jax(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    band(axes, page.x, page.result.mean, *map(page.result.quantile, (0.025, 0.975)), page.truth)
    axes.set(xlabel="x", ylabel="log-conductivity")
    return figure


def time_dependent(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    histogram(axes, page.peak.values, "peak head", 2 * page.heads.view(0.12).max())
    return figure


def experiments(page: Names) -> Figure:
    figure, axes = plots.panels(2)
    x, y = page.tests[0].problem.Vh[1].tabulate_dof_coordinates().T
    results = {"one test": page.psvgd.sample(page.tests[0], tolerance=0.1), "four": page.result}
    for each, (name, result) in zip(axes, results.items(), strict=True):
        deviation = np.sqrt(result.variance.get_local())
        field(each, x, y, deviation, f"Standard deviation after {name}", vmin=0, vmax=1.5)
        each.scatter(*np.transpose(page.wells), s=14, c="white", edgecolors="black")
    return figure


def outliers(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    axes.stem(page.residuals)
    axes.set(xlabel="well", ylabel="observed less fitted, in noise scales")
    return figure


def unknowns(page: Names) -> Figure:
    figure, (left, right) = plots.panels(2)
    histogram(left, page.result.hyperparameters["noise"].values, "factor on the noise", 10)
    histogram(right, page.result.hyperparameters["prior_scale"].values, "factor on the prior", 1)
    return figure


def evidence(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    means, errors = np.transpose([(each.mean, each.error) for each in page.found.values()])
    axes.errorbar([*map(str, page.found)], means, 2 * errors, fmt="o")
    axes.set(xlabel="stated noise over the true one", ylabel="log-evidence")
    return figure


def umbridge(page: Names) -> Figure:
    figure, (axes,) = plots.panels()
    axes.scatter(*np.transpose(page.result.draws(300)), s=6)
    axes.set(xlabel="m[0]", ylabel="m[1]")
    return figure


def own_script(page: Names) -> Figure:
    return plots.convergence(page.result)


def example(page: str) -> dict[str, Any]:
    if page == "own-script":
        return run(*blocks("README"), *blocks(page))
    if page == "umbridge":  # The page's server would be open to the network, so none is started.
        server, client = blocks(page)
        served = run(server[: server.index("umbridge.serve_models")])["Forward"]("forward")

        def forward(m: Any) -> tuple[Any, Callable[[Any], Any]]:
            return served([m], {})[0], lambda weights: served.gradient(0, 0, [m], weights, {})

        call = 'umbridge_model("http://localhost:4242", "forward"'
        exec(client.replace(call, "forward_model(forward"), names := {"forward": forward})
        return names
    return run(blocks(page)[0])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in sys.argv[1:]:
            draw = globals()[name.replace("-", "_")]
            plots.save(draw(Names(**example(name))), DOCS / "figures" / f"{name}.png")
