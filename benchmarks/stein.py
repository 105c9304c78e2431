"""`method="psvgd"` with no options: its errors, its sequential steps, its time and its scaling.

python benchmarks/run.py --only stein [--cases NAME ... time scaling]
"""

import time
from functools import cache
from unittest import mock

import dolfin as dl
import hippylib as hp
import laplace_speed
import numpy as np
import peers
import scaling
import user_models
from references import MEASURES, Reference

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.estimate.diagnostics import true_errors
from hippylib_psvgd.problems import elliptic, linear, subsurface
from hippylib_psvgd.run.loop import Runner

SEEDS = range(1, 6)
FRESH = {
    "well_field": user_models.well_field,
    "elliptic": elliptic.build,
    "subsurface": subsurface.build,
}
CASES = [
    *(f"linear:{cells}" for cells in (16, 32, 64, 128)),
    *("elliptic_16", "elliptic_16_sharp", "elliptic_64", "subsurface_32"),
    *(f"{name}:16" for name in FRESH),
]
"""A kind with its cells has new data for each seed. The others are references."""
SEARCHES = ("mode search", "tail search", "coarse comparison")


def moments(result, predict):
    return (
        result.mean.get_local(),
        result.variance.get_local(),
        result.expectation(predict).variance,
    )


def closed_form(model):
    """Return the linear problem's moments. An adjoint solve gives each row of its Jacobian."""
    x, rows, smoothed = model.generate_vector(), [], []
    weights, variance = model.misfit.d.copy(), model.misfit.noise_variance
    for unit in np.eye(weights.size()):
        source, row, image = (model.generate_vector(each) for each in (hp.STATE, 1, 1))
        weights.set_local(unit)
        model.misfit.B.transpmult(weights, source)
        model.problem.solveAdj(x[hp.ADJOINT], x, source)
        model.problem.evalGradientParameter(x, row)
        model.prior.Rsolver.solve(image, row)
        rows.append(row.get_local())
        smoothed.append(image.get_local())
    values, axes = np.linalg.eigh(np.array(rows) @ np.transpose(smoothed))
    return *linear.exact_posterior(model), axes**2 @ (values * variance / (values + variance))


@cache
def reference_of(name):
    return Reference(name)


def counted(model, **options):
    """Return a run, and the batches of solves that its searches took."""
    advance, searching = Runner._advance, []

    def counting(runner, run):
        traffic = runner.posterior.grid.traffic
        before, run = traffic["batches of solves"], advance(runner, run)
        if run.history[-1]["phase"].endswith(SEARCHES):
            searching.append(traffic["batches of solves"] - before)
        return run

    with mock.patch.object(Runner, "_advance", counting):
        return psvgd.sample(model, progress=False, **options), sum(searching)


def measure(name, seed):
    dl.set_log_active(False)
    kind, _, cells = name.partition(":")
    if not cells:
        model = reference_of(name).model
    elif kind == "linear":
        model = linear.build(int(cells), dimension=2, seed=seed)
    else:
        model = FRESH[kind](int(cells), seed=100 + seed)
    result, searching = counted(model, method="psvgd", seed=seed)
    if cells:
        if kind == "linear":
            exact = closed_form(model)
        else:
            exact = moments(psvgd.sample(model, tolerance=0.008, progress=False), model.predict)
        found = moments(result, model.predict)
        errors = true_errors(*found[:2], *exact[:2])
        errors[MEASURES[2]] = np.linalg.norm(found[2] - exact[2]) / np.linalg.norm(exact[2])
    else:
        errors = reference_of(name).score(result)
    batches = result.summary()["traffic"]["batches of solves"]
    return errors | {
        "Stein iterations": sum(row["phase"].endswith("psvgd") for row in result.history),
        "batches, less the searches": batches - searching,
        "batches": batches,
        "evaluations": result.n_evaluations,
        "coarse ones": result.n_coarse_evaluations,
        "converged": result.converged,
    }


def beside_laplace(cells=128):
    """Both start from one stock model, and end with a mean and a pointwise variance."""
    dl.set_log_active(False)
    psvgd.sample(elliptic.build(8, tuned=False), method="psvgd", progress=False)  # Compiles.
    model, began = elliptic.build(cells, tuned=False), time.process_time()
    result = psvgd.sample(model, method="psvgd", progress=False)
    ours, began = time.process_time() - began, time.process_time()
    peers.laplace(model).pointwise_variance(method="Randomized", r=laplace_speed.VARIANCE_RANK)
    return {
        "parameters": (cells + 1) ** 2,
        "psvgd, s": ours,
        "converged": result.converged,
        "hIPPYlib's Laplace approximation, s": time.process_time() - began,
    }


def efficiency(ledger):
    """The model of `scaling` at 256 processes, and at two beside a real run."""
    flags, rows = "--subsurface --method psvgd", []
    fine = scaling.case(ledger, 1, f"{flags} --cells 256 --particles 8 --iterations 1")
    for cells, particles, ranks in ((16, 256, 256), (16, 1024, 256), (32, 256, 2)):
        size = f"{flags} --cells {cells} --particles {particles} --iterations 200"
        one, two = (scaling.case(ledger, each, size) for each in (1, 2))
        # Only two processes have messages, and only one has timings without any waiting.
        row = scaling.model(one | {"traffic": two["traffic"]}, fine if ranks > 2 else one, ranks)
        measured = one["seconds"] / two["seconds"] / 2 if ranks == 2 else None
        rows.append({"particles": particles, **row, "measured": measured})
    ledger.table("stein_scaling", rows)


def stein(ledger, names):
    names, rows = names or [*CASES, "time", "scaling"], []
    for name in (each for each in names if each not in ("time", "scaling")):
        label = name.replace(":", " fresh ")
        runs = [ledger.case(f"stein {label} {seed}", measure, name, seed) for seed in SEEDS]
        row = {key: np.median([run[key] for run in runs]) for key in runs[0]}
        worst = max(run[key] for run in runs for key in MEASURES[:2])
        converged = sum(run["converged"] for run in runs)
        rows.append({"problem": name, **row, "converged": converged, "worst moment": worst})
    ledger.table("stein", rows)
    if "time" in names:
        ledger.table("stein_time", [ledger.case("stein time", beside_laplace)])
    if "scaling" in names:
        efficiency(ledger)
