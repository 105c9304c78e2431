"""The CPU time of `method="laplace"`, beside hIPPYlib's own MAP point and Laplace approximation.

python benchmarks/run.py --only laplace_speed [--cases kind:cells ...]
"""

import time

import dolfin as dl
import hippylib as hp
import numpy as np
import peers

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import elliptic, subsurface

BUILDERS = {"elliptic": elliptic.build, "subsurface": subsurface.build}
CASES = ["elliptic:128", "subsurface:128"]
VARIANCE_RANK = 200
"""Of the prior's pointwise variance, as in hIPPYlib's tutorial."""


def measure(kind, cells):
    """Both start from one stock model, and end with a MAP point and a pointwise variance."""
    dl.set_log_active(False)
    psvgd.sample(BUILDERS[kind](32, tuned=False), method="laplace", progress=False)  # Compiles.
    model, began = BUILDERS[kind](cells, tuned=False), time.process_time()
    result = psvgd.sample(model, method="laplace", progress=False)
    ours, began = time.process_time() - began, time.process_time()
    gaussian = peers.laplace(model)
    eigenpairs = time.process_time() - began
    gaussian.pointwise_variance(method="Randomized", r=VARIANCE_RANK)
    gap = (result.map_point - gaussian.mean).norm("l2") / np.sqrt(result.variance.sum())
    return {
        "stock": time.process_time() - began,
        "stock eigenpairs": eigenpairs,
        "ours": ours,
        "evaluations": result.n_evaluations,
        "ranks": [len(gaussian.d), result.rank],
        "gap": gap,
    }


def laplace_speed(ledger, cases):
    rows = []
    for case in cases or CASES:
        kind, cells = case.split(":")
        found = ledger.case(f"laplace {case}", measure, kind, int(cells))
        rows.append(
            {
                "model": case,
                f"hIPPYlib {hp.__version__}, s": found["stock"],
                "of that, before the variance": found["stock eigenpairs"],
                "laplace, s": found["ours"],
                "ratio": found["stock"] / found["ours"],
                "eigenpairs": "{} and {}".format(*found["ranks"]),
                "gap between the MAP points": found["gap"],
            }
        )
    ledger.table("laplace_speed", rows)
