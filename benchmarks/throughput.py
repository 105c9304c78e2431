"""The time of a cost and gradient, and of a Gauss-Newton action, beside stock hIPPYlib's.

python benchmarks/throughput.py [kind:cells ...]
"""

import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import dolfin as dl
import hippylib as hp
import numpy as np
import user_models
from hippylib import ADJOINT, PARAMETER, STATE
from ledger import Ledger

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.problems import elliptic
from hippylib_psvgd.sparse.factor import Multifrontal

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
LANE_CASES = [
    *((kind, 16) for kind in ("dense_darcy", "diffusion_reaction", "transient_darcy")),
    ("dense_darcy", 32),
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
    target = as_problem(model)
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
        accelerated = cpu_seconds(target.evaluate, np.tile(point, (2, 1))) / 2
        model.setPointForHessianEvaluations(x, gauss_newton_approx=True)
        hessian, direction = (
            hp.ReducedHessian(model, misfit_only=True),
            target.space.wrap(draws[-1]),
        )
        # Neither side is charged for its linearisation and first factor.
        hessian.mult(direction, out)
        stock_action = cpu_seconds(hessian.mult, direction, out)
        target.curvature(point, draws)
        action = cpu_seconds(target.curvature, point, draws) / N_DIRECTIONS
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


def in_lanes(kind, cells):
    """Return the least milliseconds an evaluation takes: alone, in a batch, and for its factor."""
    dl.set_log_active(False)
    target = as_problem(BUILDERS[kind](cells))
    points = target.prior.mean + target.prior.draw([np.random.default_rng(i) for i in range(64)])
    factorise, spent = Multifrontal.factorise_several, []

    def timed(*arguments):
        spent.append(cpu_seconds(factorise, *arguments))

    times = []
    for _ in range(5):
        alone = sum(cpu_seconds(target.evaluate, point[None]) for point in points)
        together = cpu_seconds(target.evaluate, points)
        spent.clear()
        with patch.object(Multifrontal, "factorise_several", timed):
            target.evaluate(points)
        times.append([alone, together, sum(spent)])
    return 1000 * np.min(times, axis=0) / len(points)


def lanes(ledger, _):
    rows = []
    for kind, cells in LANE_CASES:
        alone, together, factor = ledger.case(f"lanes {kind} {cells}", in_lanes, kind, cells)
        times = {"one by one, ms": alone, "in a batch, ms": together, "ratio": alone / together}
        rows.append({"model": kind, "cells": cells, **times, "factor, %": 100 * factor / together})
    ledger.table("lanes", rows)


if __name__ == "__main__":
    chosen = [(kind, int(cells)) for kind, cells in (each.split(":") for each in sys.argv[1:])]
    throughput(Ledger(Path("out-benchmarks")), None, chosen or CASES)
