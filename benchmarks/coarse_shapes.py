"""How often the error bars cover the truth, where a coarse model has another shape."""

import families
import numpy as np
from calibration import FAR_ERRORS, SEEDS
from random_shapes import judged


def square(centre):
    return families.measured(1, lambda u: ((u - centre) ** 2, 2 * (u - centre)), 1.1, 0.1)


def step(noise):
    return families.measured(1, lambda u: (np.tanh(2 * u), 2 / np.cosh(2 * u) ** 2), 0.9, noise)


def line(datum, noise):
    return families.measured(1, lambda u: (u, 1 + 0 * u), datum, noise)


def parabola(a):
    return families.measured(2, lambda u, v: (v - a * u**2, -2 * a * u, 1 + 0 * v), 0.0, 0.3)


_ROOT = np.arctanh(0.9) / 2
PAIRS = {
    "bends a little less": (parabola(0.5), parabola(0.47)),
    "is a little too wide": (step(0.015), step(0.017)),
    "lacks a mode": (square(0.2), line(0.2 - 1.1**0.5, 0.048)),
    "tilts the modes": (square(0.2), square(0.14)),
    "lacks a tail": (step(0.035), line(_ROOT, 0.092)),
    "has a tail too many": (line(_ROOT, 0.092), step(0.035)),
}
"""The fine shape and the coarse one."""


def measure(name, seed):
    fine, coarse = (
        families.among_linear_data([shape], np.random.default_rng(seed)) for shape in PAIRS[name]
    )
    return judged(fine, seed=seed, coarse=coarse.model)


def coarse_shapes(ledger, names):
    rows = []
    for name in names or PAIRS:
        runs = [ledger.case(f"coarse shape {name} {seed}", measure, name, seed) for seed in SEEDS]
        trusted = [run for run in runs if run["converged"]]
        covered = [np.mean(np.concatenate(run["misses"]) <= 2) for run in trusted]
        rows.append(
            {
                "the coarse model": name,
                f"converged, of {len(runs)}": len(trusted),
                "set aside": sum(not run["weighed"] for run in runs),
                "covered, %": 100 * np.mean(covered),
                "worst, in errors": max(run["worst"] for run in trusted),
                "wrong runs": sum(run["worst"] > FAR_ERRORS for run in trusted),
            }
        )
    ledger.table("coarse_shapes", rows)
