"""ES-MDA (Emerick and Reynolds, 2013) on our accelerated solves, beside the default and "laplace".

python benchmarks/run.py --only ensemble_smoother [--cases reference ... kind:cells ...]

It needs Equinor's package: `pip install "iterative_ensemble_smoother>=1.2"`. Every method starts
from a stock model, and its CPU seconds end with a mean and a pointwise variance.
"""

import importlib.util

import dolfin as dl
import numpy as np
from levels import FIRST_DATA_SET, build, timed
from references import Reference
from scipy.spatial.distance import cdist

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.estimate.diagnostics import true_errors

CASES = ["subsurface_32", "elliptic_32", "subsurface:128"]
SEEDS = (1, 2, 3)
OURS = ("auto", "laplace")
SMOOTHERS = [
    (100, 8, False),
    (100, 8, True),
    (300, 4, False),
    (300, 8, False),
    (300, 8, True),
    (1000, 4, False),
    (1000, 8, False),
    (1000, 8, True),
    (3000, 8, False),
]
"""The members, the assimilations, and whether the gain is localised."""
ON_A_FINE_MESH = (300, 4, False)
"""A quick one. The seconds of the others are in proportion to their solves."""
FIRST_OVER_LAST = 128
"""The noise's inflation falls geometrically. On subsurface_32, that beats equal steps."""
TAPER_LENGTH = 1.0
"""The domain's side, since heads feel all of it. Half of it spoils the predictions further, and
so does the package's adaptive localisation, which is also slower."""


def gaspari_cohn(z):
    """The usual taper, of a distance over its length. It is 0 from 2 on."""
    far = np.clip(z, 1, 2)
    outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], far) - 2 / (3 * far)
    return np.where(z < 1, np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z), outer)


def es_mda(model, n_members, n_assimilations, is_localised, seed):
    """Return the ensemble's mean, its variance and its members, as the model's own vectors."""
    # Unlike `ESMDA`, it forms the gain, which is quicker with more members than wells.
    from iterative_ensemble_smoother import LocalizedESMDA

    problem, taper = as_problem(model), 1.0
    prior, noise, wrap = problem.prior, problem.noise, problem.space.wrap
    if is_localised:
        distances = cdist(problem.space.places().coordinates, model.points[model.rows])
        taper = gaspari_cohn(distances / TAPER_LENGTH)
    random, *streams = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(1 + n_members))
    draws = prior.draw(streams)
    members = prior.mean + draws - draws.mean(axis=0)
    inflations = np.geomspace(FIRST_OVER_LAST, 1, n_assimilations)  # The package scales them.
    smoother = LocalizedESMDA(noise.scales**2, noise.data, inflations, random)
    for _ in inflations:
        smoother.prepare_assimilation(Y=problem.forward.predict(members).T)
        members = smoother.assimilate_batch(
            X=members.T, localization_callback=lambda gain: taper * gain, overwrite=True
        ).T
    return wrap(members.mean(axis=0)), wrap(members.var(axis=0, ddof=1)), map(wrap, members)


def label(method):
    if method in OURS:
        return method
    return f"ES-MDA, {method[0]:,} members, {method[1]} steps" + ", localised" * method[2]


def solved(model, method, seed, predict=None):
    """Return the mean, the variance and the variance of `predict`; and what the first two cost."""
    if method in OURS:
        result, seconds = timed(psvgd.sample, model, method=method, seed=seed, progress=False)
        moments = result.mean, result.variance, predict and result.expectation(predict).variance
        counts = {"evaluations": result.n_evaluations, "coarse ones": result.n_coarse_evaluations}
    else:
        (mean, variance, members), seconds = timed(es_mda, model, *method, seed)
        moments = mean, variance, predict and np.var([*map(predict, members)], axis=0, ddof=1)
        counts = {"forward solves": method[0] * method[1]}
    return moments, {"seconds": seconds, **counts}


def measure(name, method, seed):
    reference = Reference(name)
    moments, cost = solved(Reference(name, tuned=False).model, method, seed, reference.predict)
    return reference.errors(*moments) | cost


def on_a_reference(ledger, name):
    rows = []
    for method in (*OURS, *SMOOTHERS):
        case = f"smoother {name} {label(method)}"
        runs = [ledger.case(f"{case} {seed}", measure, name, method, seed) for seed in SEEDS]
        medians = {key: np.median([run[key] for run in runs]) for key in runs[0]}
        rows.append({"method": label(method), **medians})
    return rows


def on_a_fine_mesh(kind, cells, number=FIRST_DATA_SET):
    """No exact posterior is known there, so the errors are the gaps from the default's answer."""
    model, rows, default = build(kind, int(cells), number), [], None
    for method in (*OURS, ON_A_FINE_MESH):
        (mean, variance, _), cost = solved(model, method, number)
        moments = mean.get_local(), variance.get_local()
        gaps = true_errors(*moments, *default) if default else {}
        default = default or moments
        rows.append({"method": label(method), **gaps, **cost})
    return rows


def ensemble_smoother(ledger, cases):
    """On a reference, the figures are medians over the seeds."""
    if importlib.util.find_spec("iterative_ensemble_smoother") is None:
        print("Skipping ES-MDA: iterative_ensemble_smoother is not installed.")
        return
    dl.set_log_active(False)
    rows = []
    for case in cases or CASES:
        if ":" in case:
            found = ledger.case(f"smoother {case}", on_a_fine_mesh, *case.split(":"))
        else:
            found = on_a_reference(ledger, case)
        rows += [{"problem": case, **row} for row in found]
    ledger.table("ensemble_smoother", rows)
