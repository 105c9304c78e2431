"""What the defaults cost on freshly simulated data. No option was set on these data sets."""

import dolfin as dl
import numpy as np
import user_models
from costs import cost_of, good_forecasts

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


def measure(name, number):
    dl.set_log_active(False)
    build, cells, options = MODELS[name]
    model = build(cells, seed=number)
    return cost_of(psvgd.sample(model, seed=number, coarse=False, progress=False, **options))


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
