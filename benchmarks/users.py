"""The evaluations that users' kinds of model take, and how far they are from a longer run."""

import dolfin as dl
import hard_posteriors as hard
import numpy as np
import user_models

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.estimate.diagnostics import true_errors

KINDS = ["advection_diffusion", "high_rank", "dense_darcy", "experiments", "two_fields"]
CELLS, SEEDS, LONGER = 16, range(1, 6), 10


def measure(kind, **options):
    dl.set_log_active(False)
    if kind == "high_rank":
        model = hard.array_model(*hard.high_rank()[:2])
    else:
        model = user_models.KINDS[kind](CELLS)
    result = psvgd.sample(model, coarse=False, progress=False, **options)
    return {
        "moments": [result.mean[:], result.variance[:]],
        "converged": result.converged,
        "evaluations": result.n_evaluations,
        "Hessian actions": result.n_hessian_actions,
        "subspace": result.rank,
        "seconds": result.seconds,
    }


def exact_moments(ledger, kind, evaluations):
    if kind == "advection_diffusion":
        return user_models.exact(user_models.advection_diffusion(CELLS))[:2]
    if kind == "high_rank":
        slopes = hard.high_rank()[0](np.array([np.zeros(2000), np.ones(2000)]))[1]
        variance = 1 / (1 + slopes[0] - slopes[1])
        return variance * slopes[0], variance
    options = {"seed": 99, "tolerance": 1e-3, "max_evaluations": int(LONGER * evaluations)}
    return np.array(ledger.case(f"users {kind} long", measure, kind, **options)["moments"])


def users(ledger, names):
    """Medians over the seeds, against the closed form or a run ten times as long."""
    rows = []
    for kind in names or KINDS:
        runs = [ledger.case(f"users {kind} {seed}", measure, kind, seed=seed) for seed in SEEDS]
        exact = exact_moments(ledger, kind, np.median([run["evaluations"] for run in runs]))
        for run in runs:
            run |= true_errors(*np.array(run.pop("moments")), *exact)
        medians = {key: np.median([run[key] for run in runs]) for key in runs[0]}
        rows.append({"model": kind, **medians, "converged": all(run["converged"] for run in runs)})
    ledger.table("users", rows)
