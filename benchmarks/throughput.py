"""The time of a cost and gradient, and of a Gauss-Newton action, beside stock hIPPYlib's.

python benchmarks/throughput.py [kind:cells ...]
"""

import sys
import time
from functools import partial
from pathlib import Path

import dolfin as dl
import hippylib as hp
import numpy as np
import user_models
from hippylib import ADJOINT, PARAMETER, STATE
from ledger import Ledger

from hippylib_psvgd.backends import as_target
from hippylib_psvgd.problems import elliptic

BUILDERS = user_models.KINDS | {
    "elliptic": partial(elliptic.build, tuned=False),
    "dense_darcy_lu": partial(user_models.dense_darcy, krylov=False),
}
CASES = [
    (kind, cells)
    for kind in sorted(BUILDERS)
    for cells in ((16, 32) if "3d" in kind else (32, 64))
    if kind not in ("advection_diffusion", "multiplicative_darcy")  # Own solves; dense_darcy's.
]
N_POINTS = 3
N_DIRECTIONS = 32


def cpu_seconds(task, *arguments):
    began = time.process_time()
    task(*arguments)
    return time.process_time() - began


def measure(kind, cells):
    """Return median milliseconds over a few prior draws, at which all four are timed in turn."""
    dl.set_log_active(False)
    model = BUILDERS[kind](cells)
    target = as_target(model)
    draws = target.prior.draw([np.random.default_rng(i) for i in range(N_DIRECTIONS)])
    x, out = model.generate_vector(), model.generate_vector(PARAMETER)

    def stock_gradient(point):
        x[STATE].zero()
        x[PARAMETER] = target.space.wrap(point)
        model.solveFwd(x[STATE], x)
        model.cost(x)
        model.solveAdj(x[ADJOINT], x)
        model.evalGradientParameter(x, out, misfit_only=True)

    times = []
    for point in target.prior.mean + draws[:N_POINTS]:
        stock = cpu_seconds(stock_gradient, point)
        accelerated = cpu_seconds(target.likelihood.evaluate, np.tile(point, (2, 1))) / 2
        model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
        hessian, direction = (
            hp.ReducedHessian(model, misfit_only=True),
            target.space.wrap(draws[-1]),
        )
        # Neither side is charged for its linearisation and first factor.
        hessian.mult(direction, out)
        stock_action = cpu_seconds(hessian.mult, direction, out)
        target.likelihood.curvature(point, draws)
        action = cpu_seconds(target.likelihood.curvature, point, draws) / N_DIRECTIONS
        times.append([stock, accelerated, stock_action, action])
    return {"ms": 1000 * np.median(times, axis=0), "path": target.description}


def throughput(ledger, _, cases=CASES):
    rows = []
    for kind, cells in cases:
        figures = ledger.case(f"throughput {kind} {cells}", measure, kind, cells)
        stock, accelerated, stock_action, action = figures["ms"]
        rows.append(
            {
                "model": kind,
                "cells": cells,
                "stock, ms": stock,
                "accelerated, ms": accelerated,
                "ratio": stock / accelerated,
                "stock action, ms": stock_action,
                "accelerated action, ms": action,
                "action ratio": stock_action / action,
            }
        )
    ledger.table("throughput", rows)


if __name__ == "__main__":
    chosen = [(kind, int(cells)) for kind, cells in (each.split(":") for each in sys.argv[1:])]
    throughput(Ledger(Path("out-benchmarks")), None, chosen or CASES)
