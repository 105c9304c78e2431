"""The CPU time of an evaluation and of a run, on models that wrap a problem or replace its solver.

python benchmarks/run.py --only wrapped_speed [--cases kind ...]
"""

import time

import dolfin as dl
import numpy as np
from throughput import cpu_seconds
from wrapped_kinds import KINDS

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

CELLS, N_POINTS, N_DIRECTIONS = 32, 5, 4
TOLERANCE, BUDGET = 0.05, 3000


def measure(build, budget=BUDGET):
    """Time a whole run. Stock's time is the run's counts times the cost of each kind of solve.

    That leaves out the sampler's own work and the prior's, so it understates the ratio.
    """
    dl.set_log_active(False)
    model = build(CELLS)
    own, accelerated = as_problem(model, accelerate=False), as_problem(model)  # It also compiles.
    began = time.process_time()
    result = psvgd.sample(
        model, tolerance=TOLERANCE, max_evaluations=budget, coarse=False, progress=False
    )
    seconds = time.process_time() - began
    points = np.array([own.space.unwrap(each) for each in result.draws(N_POINTS)])
    times = [
        [cpu_seconds(target.evaluate, point[None]) for target in (own, accelerated)]
        for point in points
    ]
    evaluation, action = np.median(times, axis=0), 0.0
    if result.n_hessian_actions:
        own.curvature(points[0], points[:1])
        action = cpu_seconds(own.curvature, points[0], points[:N_DIRECTIONS])
    actions = result.n_hessian_actions
    stock = (result.n_evaluations - actions) * evaluation[0] + actions * action / N_DIRECTIONS
    return {
        "own, ms": 1000 * evaluation[0],
        "accelerated, ms": 1000 * evaluation[1],
        "ratio": evaluation[0] / evaluation[1],
        "evaluations": result.n_evaluations,
        "failed": result.diagnostics.n_failures,
        "run, s": seconds,
        "ratio over the run": stock / seconds,
    }


def wrapped_speed(ledger, kinds):
    rows = [
        {"model": kind, **ledger.case(f"wrapped run {kind}", measure, KINDS[kind])}
        for kind in kinds or KINDS
    ]
    ledger.table("wrapped_speed", rows)
