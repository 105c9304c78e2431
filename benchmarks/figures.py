"""The manual's plots of the benchmarks. Copy them from the output folder to docs/figures."""

import hippylib as hp
import levels
import numpy as np
import random_shapes
from accuracy import WITH_PEERS, long_chain, runs_of
from families import FAMILIES
from references import Reference
from scipy import stats

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots

N_SHOWN = 1000


def _both_answers():
    """Draws in a plane through the MAP point and the mean, and each mean's pointwise error."""
    reference = Reference("subsurface_32")
    model, exact = reference.model, reference.exact
    first = psvgd.sample(model, method="laplace", n_particles=N_SHOWN, seed=1, progress=False)
    result = psvgd.sample(model, seed=1, coarse=False, progress=False)
    laplace = first.to_gaussian()
    products = hp.MultiVector(laplace.U)
    hp.MatMvMult(model.prior.R, laplace.U, products)
    duals = np.array([products[i][:] for i in range(products.nvec())])

    def whitened(m):
        return np.sqrt(1 + laplace.d) * (duals @ (m[:] - first.map_point[:]))

    z = result.expectation(whitened).values
    driven = z.mean(axis=0) / np.linalg.norm(z.mean(axis=0))
    others = z - np.outer(z @ driven, driven)
    others -= others.mean(axis=0)
    bends = others.T @ (others * (z @ driven - np.mean(z @ driven))[:, None])
    plane = np.column_stack([np.linalg.eigh(bends)[1][:, -1], driven])
    return {
        name: {
            "draws": np.array([whitened(m) for m in each.draws(N_SHOWN)]) @ plane,
            "misses": (reference.in_order(each.mean) - exact["mean"]) / np.sqrt(exact["variance"]),
        }
        for name, each in (("Laplace approximation", first), ("psvgd.sample", result))
    }


def laplace_and_posterior(ledger):
    found = ledger.case("figure of both answers", _both_answers)
    figure, (plane, *maps) = plots.panels(3)
    limit = max(np.abs(each["misses"]).max() for each in found.values())
    for axes, (name, each) in zip(maps, found.items(), strict=True):
        plane.plot(*np.transpose(each["draws"]), ".", ms=3, alpha=0.6, label=name)
        misses = np.reshape(each["misses"], (33, 33))
        style = {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r", "interpolation": "bilinear"}
        image = axes.imshow(misses, origin="lower", extent=(0, 1, 0, 1), **style)
        axes.set(title=f"{name}:\nits mean less the exact one", xlabel="x", ylabel="y")
    figure.colorbar(image, ax=maps, label="posterior standard deviations")
    unit = "in the approximation's deviations"
    plane.set(
        title="Draws in a plane through the\nMAP point and the mean", xlabel=unit, ylabel=unit
    )
    plane.legend(markerscale=3)
    return figure


def costs(ledger):
    figure, panels = plots.panels(len(WITH_PEERS))
    for axes, name in zip(panels, WITH_PEERS, strict=True):
        axes.loglog(*_against_cost(long_chain(ledger, name)["errors"]), color="C1", label="gpCN")
        runs = runs_of(ledger, name, "auto")
        axes.loglog(*_against_cost(runs), "o", color="C0", alpha=0.6, label="the default")
        axes.set(title=name, xlabel="evaluations", ylabel="larger error, of mean and variance")
    panels[0].legend()
    return figure


def _against_cost(rows):
    return [row["evaluations"] for row in rows], [max(r["mean"], r["variance"]) for r in rows]


def coverage(ledger):
    figure, panels = plots.panels(2)
    widths = np.linspace(0, 4, 81)
    for column, title in enumerate(("The parameter's entries", "The shapes' own coordinates")):
        axes = panels[column]
        for colour, family in enumerate(FAMILIES):
            runs = [run for run in random_shapes.runs_of(ledger, family) if run["converged"]]
            misses = [run["misses"][column] for run in runs if column < len(run["misses"])]
            if misses:
                shares = [np.mean(np.array(each)[:, None] <= widths, axis=0) for each in misses]
                axes.plot(widths, np.mean(shares, axis=0), color=f"C{colour}", label=family)
        axes.plot(widths, stats.halfnorm.cdf(widths), "k--", label="exact errors")
        axes.set(title=title, xlabel="reported errors", ylabel="share of the moments within them")
    panels[0].legend()
    return figure


def time_against_mesh(ledger):
    figure, (axes,) = plots.panels()
    cases = [levels.runs_of(ledger, each) for each in levels.CASES if each.startswith("subsurface")]
    sizes = [runs[0]["levels"][-1] for runs in cases]
    lines = {
        "stock": "Laplace approximation, stock hIPPYlib",
        "sample": "the posterior, psvgd.sample(model)",
        "ours": 'Laplace approximation, method="laplace"',
    }
    for colour, (name, label) in zip(("C1", "C0", "C2"), lines.items(), strict=True):
        times = [[run[name] for run in runs] for runs in cases]
        axes.loglog(sizes, [*map(np.median, times)], "o-", color=colour, label=label)
        axes.vlines(sizes, [*map(min, times)], [*map(max, times)], color=colour)
    axes.set(
        title="The tutorial's subsurface flow", xlabel="parameters", ylabel="seconds on one core"
    )
    axes.legend(fontsize="small")
    return figure


FIGURES = {
    each.__name__: each for each in (time_against_mesh, laplace_and_posterior, costs, coverage)
}


def figures(ledger, names):
    for name in names or FIGURES:
        plots.save(FIGURES[name](ledger), ledger.folder / f"{name}.png")
