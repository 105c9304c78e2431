"""What unknown factors cost, and the evidence beside annealed importance sampling."""

import numpy as np
from make_reference import DenseChain, inverse_root
from references import Reference
from scipy.special import logsumexp

import hippylib_psvgd as psvgd

N_ANNEALED, N_POWERS, STEP = 400, 200, 0.45
N_SEEDS = 5
"""For the elliptic problem, whose cost rare large scales decide. The others have one."""


def measure(name, cells, seed, stated=1.0, **unknowns):
    model = Reference(name).on_cells(cells)
    model.misfit.noise_variance *= stated**2
    result = psvgd.sample(model, seed=seed, coarse=False, progress=False, **unknowns)
    found = ", ".join(
        f"{v.mean:.3g} ± {v.variance**0.5:.2g}" for v in result.hyperparameters.values()
    )
    return {"converged": result.converged, "evaluations": result.n_evaluations, "factor": found}


def unknown_factors(ledger, names):
    noise, scale = {"noise": "unknown"}, {"prior_scale": "unknown"}
    cases = {
        "subsurface, 32 cells, all known": ("subsurface_32", 32, {}),
        "the same, noise": ("subsurface_32", 32, noise),
        "the same, stated ten times too small": ("subsurface_32", 32, noise | {"stated": 0.1}),
        "the same, stated ten times too large": ("subsurface_32", 32, noise | {"stated": 10}),
        "subsurface, 16 cells, all known": ("subsurface_32", 16, {}),
        "subsurface, 16 cells, prior scale": ("subsurface_32", 16, scale),
        "subsurface, 64 cells, prior scale": ("subsurface_32", 64, scale),
        "elliptic, 16 cells, prior scale": ("elliptic_16", 16, scale),
    }
    rows = []
    for label in names or cases:
        name, cells, options = cases[label]
        runs = [
            ledger.case(f"unknown {label} {seed}", measure, name, cells, seed, **options)
            for seed in range(1, 1 + (N_SEEDS if name == "elliptic_16" else 1))
        ]
        evaluations = [run["evaluations"] for run in runs]
        rows.append(
            {
                "run": label,
                "converged": f"{sum(run['converged'] for run in runs)} of {len(runs)}",
                "median evaluations": np.median(evaluations),
                "worst": max(evaluations),
                "factor": runs[0]["factor"],
            }
        )
    ledger.table("unknown_factors", rows)


def annealed(model):
    """Return the log evidence, and its error, by annealing from the prior (Neal, 2001)."""
    chain = DenseChain(model)
    hessian, powers = chain.hessian(chain.summit()), np.linspace(0, 1, N_POWERS + 1) ** 4
    states = [chain.solve(z) for z in chain.random.normal(size=(N_ANNEALED, len(hessian)))]
    logs = np.zeros(N_ANNEALED)
    for rise, power in zip(np.diff(powers), powers[1:], strict=True):
        logs += rise * np.array([state[1] for state in states])
        scale = inverse_root(power * hessian)
        states = [chain.move(state, scale, STEP, power)[0] for state in states]
    mean = logsumexp(logs) - np.log(N_ANNEALED)
    error = np.exp(logs - mean).std(ddof=1) / np.sqrt(N_ANNEALED)
    return {
        "log evidence": f"{mean + chain.target.noise.log_normaliser:.3f} ± {error:.3f}",
        "evaluations": chain.n_evaluations,
    }


def bridged(model):
    result = psvgd.sample(model, seed=1, progress=False)
    found = result.log_evidence()
    return {
        "log evidence": f"{found.mean:.3f} ± {found.error:.3f}",
        "evaluations": result.n_evaluations,
    }


def evidence(ledger, names):
    rows = [
        {"reference": name, "method": method.__name__}
        | ledger.case(f"evidence {name} {method.__name__}", method, Reference(name).model)
        for name in names or ["elliptic_16"]
        for method in (bridged, annealed)
    ]
    ledger.table("evidence", rows)
