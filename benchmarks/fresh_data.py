"""What the defaults cost on freshly simulated data. No option was set on these data sets."""

import dolfin as dl
import numpy as np
import user_models

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import elliptic, subsurface

DATA_SETS = range(100, 108)
"""Try a change on numbers below these."""
MODELS = {
    "subsurface": (subsurface.build, 32, {}),
    "elliptic": (elliptic.build, 32, {}),
    "diffusion_reaction": (user_models.diffusion_reaction, 16, {}),
    "multiplicative_darcy": (user_models.multiplicative_darcy, 16, {}),
    "speckled_heads": (user_models.speckled_heads, 12, {"tolerance": 0.05}),
}


def cost_of(result):
    """The forecast is the first that the run gave, if it gave one before its end."""
    forecasts = (row["forecast"] for row in result.history if "forecast" in row)
    return {
        "converged": result.converged,
        "evaluations": result.n_evaluations,
        "forecast": next(forecasts, None),
        "seconds": result.seconds,
        "own work": 1 - result.summary()["timings"]["solves"] / result.seconds,
    }


def good_forecasts(runs):
    """Say how many of the forecasts were within a factor of two."""
    ratios = [r["forecast"] / r["evaluations"] for r in runs if r["forecast"] and r["converged"]]
    return f"{sum(0.5 <= ratio <= 2 for ratio in ratios)} of {len(ratios)}"


def measure(name, number):
    dl.set_log_active(False)
    build, cells, options = MODELS[name]
    return cost_of(psvgd.sample(build(cells, seed=number), seed=number, progress=False, **options))


def runs_of(ledger, name):
    return [ledger.case(f"fresh {name} {number}", measure, name, number) for number in DATA_SETS]


def fresh_data(ledger, names):
    rows = []
    for name in names or MODELS:
        runs = runs_of(ledger, name)
        evaluations = [run["evaluations"] for run in runs]
        rows.append(
            {
                "model": name,
                "cells": MODELS[name][1],
                f"converged, of {len(runs)}": sum(run["converged"] for run in runs),
                "median evaluations": np.median(evaluations),
                "worst": max(evaluations),
                "median seconds": np.median([run["seconds"] for run in runs]),
                "outside the solves, %": 100 * np.median([run["own work"] for run in runs]),
                "good forecasts": good_forecasts(runs),
            }
        )
    ledger.table("fresh_data", rows)
