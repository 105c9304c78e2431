"""Errors against the exact posteriors, and the time to reach them, beside the peers.

Runs keep to one level unless they say otherwise, so that their evaluations can be compared.
"""

import time

import numpy as np
import peers
from references import MEASURES, Reference

import hippylib_psvgd as psvgd

REFERENCES = ["subsurface_32", "elliptic_16", "elliptic_32", "elliptic_64", "elliptic_16_sharp"]
WITH_PEERS = {"subsurface_32": 100_000, "elliptic_32": 150_000}
"""With the steps of gpCN's long chain."""
SEEDS = range(1, 6)


def measure(name, **options):
    reference = Reference(name)
    result = psvgd.sample(reference.model, progress=False, **{"coarse": False} | options)
    before = [row["n_evaluations"] for row in result.history if row["phase"] == "warm-up"]
    return {
        "evaluations": result.n_evaluations,
        "before sampling": max(before, default=np.nan),
        **reference.score(result),
    }


def runs_of(ledger, name, label, **options):
    return [ledger.case(f"{name} {label} {s}", measure, name, seed=s, **options) for s in SEEDS]


def median_of_seeds(ledger, name, label, **options):
    runs = runs_of(ledger, name, label, **options)
    return {key: float(np.median([run[key] for run in runs])) for key in runs[0]}


def accuracy(ledger, names):
    """Ours are medians over the seeds. Each peer has one run, with as many evaluations."""
    rows = []
    for name in names or REFERENCES:
        found = {"auto": median_of_seeds(ledger, name, "auto")}
        budget = int(found["auto"]["evaluations"])
        if name.startswith("subsurface"):
            found["auto, tolerance 0.05"] = median_of_seeds(ledger, name, "loose", tolerance=0.05)
        if name == "elliptic_32":
            found["transport"] = ledger.case(f"{name} transport", measure, name, method="transport")
            for label, method in {"the paper's psvgd": "psvgd", "svgd": "svgd"}.items():
                options = {"method": method, "max_evaluations": budget}
                options["kernel"] = psvgd.gaussian_kernel
                found[label] = ledger.case(f"{name} {method}", measure, name, **options)
        if name in WITH_PEERS:
            found["Laplace"] = ledger.case(f"{name} Laplace", peers.measure_laplace, name)
            found["gpCN"] = long_chain(ledger, name)["errors"][budget // peers.BATCH - 1]
        for method, figures in found.items():
            shown = {key: figures.get(key) for key in ("evaluations", "before sampling", *MEASURES)}
            shown = {key: value for key, value in shown.items() if value == value}
            rows.append({"reference": name, "method": method, **shown})
    ledger.table("accuracy", rows)


def accuracy_on_levels(ledger, names):
    """The defaults, where they make coarse levels."""
    rows = []
    for name in names or ("subsurface_32", "elliptic_64"):
        runs = runs_of(ledger, name, "levels", coarse=None)
        row = {"reference": name, "fine evaluations": np.median([r["evaluations"] for r in runs])}
        for key in MEASURES:
            errors = [run[key] for run in runs]
            row |= {key: np.median(errors), f"worst {key}": max(errors)}
        rows.append(row)
    ledger.table("accuracy_on_levels", rows)


def long_chain(ledger, name):
    return ledger.case(f"{name} gpCN", peers.measure_chain, name, WITH_PEERS[name])


def paces(name, step):
    """Time both methods one after the other, each on a stock model."""
    model, began = Reference(name, tuned=False).model, time.perf_counter()
    result = psvgd.sample(model, seed=1, coarse=False, progress=False)
    ours = (time.perf_counter() - began) / result.n_evaluations
    return {"ours": ours, **peers.measure_pace(name, step)}


def time_to_accuracy(ledger, names):
    """Seconds on one core until the errors stay within peers.TARGETS, or the chain's end."""
    rows = []
    for name in names or WITH_PEERS:
        ours, chain = median_of_seeds(ledger, name, "auto"), long_chain(ledger, name)
        pace = ledger.case(f"{name} paces", paces, name, chain["step"])
        short = [
            any(row[m] > limit for m, limit in peers.TARGETS.items()) for row in chain["errors"]
        ]
        there = chain["errors"][min(np.flatnonzero(short).max(initial=-1) + 1, len(short) - 1)]
        seconds = ours["evaluations"] * pace["ours"]
        theirs = pace["set_up"] + there["evaluations"] * pace["per_step"]
        for method, run, taken in (("auto", ours, seconds), ("gpCN", there, theirs)):
            rows.append(
                {"reference": name, "method": method}
                | {key: run[key] for key in ("evaluations", *MEASURES)}
                | {"seconds": taken, "against auto": taken / seconds}
            )
    ledger.table("time_to_accuracy", rows)
