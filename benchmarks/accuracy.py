"""Errors against the exact posteriors, and the time to reach them, beside the peers."""

import time

import numpy as np
import peers
from references import MEASURES, Reference

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.problems import elliptic

ELLIPTIC = ["elliptic_16", "elliptic_32", "elliptic_64", "elliptic_16_sharp"]
LINEAR = [f"linear_{size}" for size in (17, 65, 257, 1025)]
CHAIN_LENGTHS = {"elliptic_64": 0.5, "elliptic_16_sharp": 2}


def measure(name, **options):
    reference = Reference(name)
    began = time.perf_counter()
    result = psvgd.sample(reference.model, progress=False, **options)
    errors = reference.score(result)
    seconds = time.perf_counter() - began
    return {"evaluations": result.n_evaluations, "seconds": seconds, **errors}


def median_of_seeds(ledger, name, label, **options):
    seeds = (1,) if name == "elliptic_64" else range(1, 6)
    runs = [ledger.case(f"{name} {label} {s}", measure, name, seed=s, **options) for s in seeds]
    return {key: float(np.median([run[key] for run in runs])) for key in runs[0]}


def accuracy(ledger, names):
    """Ours is the median of five seeds (one at 64 cells); peers get as many evaluations."""
    rows = []
    for name in names or [*ELLIPTIC, *LINEAR, "membrane"]:
        found = {"auto": median_of_seeds(ledger, name, "auto")}
        budget = int(found["auto"]["evaluations"])
        if name in ELLIPTIC[:3]:
            found["transport"] = median_of_seeds(ledger, name, "transport", method="transport")
        for method in ("psvgd", "svgd"):
            options = {"method": method, "max_evaluations": budget, "max_iterations": 1000}
            found[method] = ledger.case(f"{name} {method}", measure, name, seed=1, **options)
        if name != "membrane":  # It is an array model, which hIPPYlib cannot take.
            found["Laplace"] = ledger.case(f"{name} Laplace", peers.measure_laplace, name)
            found["gpCN"] = ledger.case(f"{name} gpCN", peers.measure_chain, name, "gpCN", budget)
        for method, figures in found.items():
            shown = {key: figures.get(key) for key in ("evaluations", *MEASURES)}
            rows.append({"reference": name, "method": method, **shown})
    ledger.table("accuracy", rows)


def mesh_independence(ledger, _):
    """The evaluations that the default needs for the same data on ever finer meshes."""

    def evaluations(cells, seed):
        coarse = Reference("elliptic_64").model
        model = elliptic.build(
            cells, points=coarse.points, values=coarse.values, noise=coarse.noise
        )
        return psvgd.sample(model, seed=seed, progress=False).n_evaluations

    rows = []
    for cells in (16, 128):
        counts = [ledger.case(f"mesh {cells} {s}", evaluations, cells, s) for s in (1, 2, 3)]
        rows.append(
            {"cells": cells, "median": np.median(counts), "least": min(counts), "most": max(counts)}
        )
    ledger.table("mesh_independence", rows)


def chains(ledger, name):
    """Run each of hIPPYlib's kernels for long enough to extrapolate from."""
    found = {}
    for kernel in peers.STEP_SIZES:
        steps = int((20_000 if kernel == "gpCN" else 6000) * CHAIN_LENGTHS.get(name, 1))
        found[kernel] = ledger.case(
            f"{name} long {kernel}", peers.measure_chain, name, kernel, steps
        )
    return found


def paces(name, found):
    """Time all methods one after another. Ours includes its set-up and its predictions."""
    ours = measure(name, seed=1)
    timed = {k: peers.measure_pace(name, k, found[k]["step"]) for k in peers.STEP_SIZES}
    return {"auto": {"set_up": 0.0, "per_step": ours["seconds"] / ours["evaluations"]}, **timed}


def time_to_accuracy(ledger, names):
    """Seconds on one core to the errors in peers.TARGETS. The chains' are extrapolated."""
    rows, names = [], names or ELLIPTIC[1:]
    figure, panels = plots.panels(len(names))
    for name, axes in zip(names, panels, strict=True):
        found = {"auto": median_of_seeds(ledger, name, "auto")} | chains(ledger, name)
        found["auto"]["needed"] = found["auto"]["evaluations"]
        for method, pace in ledger.case(f"{name} paces", paces, name, found).items():
            found[method] |= pace
        seconds = {m: run["set_up"] + run["needed"] * run["per_step"] for m, run in found.items()}
        for method, run in found.items():
            rows.append(
                {
                    "reference": name,
                    "method": method,
                    "evaluations run": run["evaluations"],
                    "errors there": " / ".join(f"{run[measure]:.3f}" for measure in MEASURES),
                    "evaluations needed": float(f"{run['needed']:.2g}"),
                    "ms each": 1000 * run["per_step"],
                    "seconds": seconds[method],
                    "against auto": seconds[method] / seconds["auto"],
                }
            )
        axes.barh(list(seconds), list(seconds.values()), color=["C0", "C7", "C7", "C7"])
        axes.set(xscale="log", xlabel="seconds to accuracy (grey: extrapolated)", title=name)
    plots.save(figure, ledger.folder / "time_to_accuracy.png")
    ledger.table("time_to_accuracy", rows)
