"""How often the error bars cover the truth on hard posteriors, and nutpie beside the default."""

import importlib.util
import sys
import warnings
from pathlib import Path

import hard_posteriors as hard
import numpy as np
from ledger import Ledger
from references import Reference
from scipy import stats

import hippylib_psvgd as psvgd

SEEDS, TOLERANCE = range(100, 110), 0.03
PDE_CASES = ["own_elliptic_8", "own_subsurface_6"]
RARE_CHANCE = 1e-3
SLOW_FOR_NUTS = ["high_rank", "steep_level_set", "loose_gradient", "dropped_term"]
FAR_ERRORS, FAR_DEVIATIONS = 5, 0.02
"""A converged moment is wrong if it is beyond both of these from the truth."""


def _checks(result, exact):
    """Return (miss, reported error, scale) of each moment; `exact` has the truth and its error."""
    rows = []
    for (moment, i), (right, own_error) in exact.items():
        found, error, variance = (
            result[name][i] for name in (moment, f"{moment}_error", "variance")
        )
        scale = variance**0.5 if moment == "mean" else variance
        rows.append((found - right, np.hypot(error, own_error), scale))
    return rows


def measure(name, seed, **more):
    options, order = {"seed": seed, "tolerance": TOLERANCE, "progress": False} | more, np.asarray
    if name == "rare_event":
        model = hard.array_model(lambda x: (-0.5 * x[:, 0] ** 2, -x * [1, 0]), 2)
        beyond = stats.norm.isf(RARE_CHANCE) * 0.5**0.5
        result = psvgd.sample(model, quantities={"f": lambda x: x[0] > beyond}, **options)
        found = result.quantities["f"]
        checks = [(found.mean - RARE_CHANCE, found.error, RARE_CHANCE**0.5)]
        return {
            "converged": result.converged,
            "evaluations": result.n_evaluations,
            "checks": checks,
        }
    if name in PDE_CASES:
        reference = Reference(name)
        model, order, stored = reference.model, reference.in_order, reference.exact
        places = np.linspace(0, len(stored["mean"]) - 1, 4).astype(int)
        exact = {
            (moment, i): (stored[moment][i], stored[f"{moment}_error"][i])
            for moment in ("mean", "variance")
            for i in places
        }
    else:
        f, dimension, truths = hard.CASES[name]()
        model, exact = hard.array_model(f, dimension), {k: (v, 0.0) for k, v in truths.items()}
    result = psvgd.sample(model, **options)
    fields = {
        k: order(getattr(result, k)) for k in ("mean", "variance", "mean_error", "variance_error")
    }
    checks = _checks(fields, exact)
    return {"converged": result.converged, "evaluations": result.n_evaluations, "checks": checks}


def calibration(ledger, names):
    rows = []
    for name in names or [*hard.CASES, "rare_event", *PDE_CASES]:
        runs = [ledger.case(f"calibration {name} {seed}", measure, name, seed) for seed in SEEDS]
        trusted = [check for run in runs if run["converged"] for check in run["checks"]]
        miss, error, scale = np.abs(np.reshape(trusted, (-1, 3))).T
        wrong = (miss > FAR_ERRORS * error) & (miss > FAR_DEVIATIONS * scale)
        rows.append(
            {
                "case": name,
                f"converged, of {len(SEEDS)}": sum(run["converged"] for run in runs),
                "median evaluations": np.median([run["evaluations"] for run in runs]),
                "intervals": len(miss),
                "covered": int(np.sum(miss <= 2 * error)),
                "worst, in errors": (miss / error).max(initial=0),
                "wrong": int(wrong.sum()),
            }
        )
    ledger.table("calibration", rows)


def _nutpie(f, dimension, seed):
    """Return draws from four chains with its default tuning, and the gradients that they took."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    count = [0]

    def log_density(x):
        count[0] += 1
        values, gradients = f(x[None])
        return float(np.nan_to_num(values[0], nan=-np.inf) - x @ x / 2), gradients[0] - x

    model = from_pyfunc(
        dimension,
        lambda: log_density,
        lambda *_: lambda x: {"x": x},
        [np.dtype("float64")],
        [(dimension,)],
        ["x"],
    )
    trace = nutpie.sample(model, chains=4, cores=1, seed=seed, progress_bar=False)
    return trace.posterior["x"].values.reshape(-1, dimension), count[0]


def compare(name, seed):
    f, dimension, exact = hard.CASES[name]()
    draws, n = _nutpie(f, dimension, seed)
    result = psvgd.sample(
        hard.array_model(f, dimension), seed=seed, tolerance=TOLERANCE, progress=False
    )

    def worst(mean, variance):
        scales = {"mean": np.sqrt(result.variance), "variance": result.variance}
        found = {"mean": mean, "variance": variance}
        return max(abs(found[m][i] - right) / scales[m][i] for (m, i), right in exact.items())

    return {
        "evaluations": result.n_evaluations,
        "error": worst(result.mean, result.variance),
        "nutpie's evaluations": n,
        "nutpie's error": worst(draws.mean(axis=0), draws.var(axis=0)),
    }


def beside_nutpie(ledger, names):
    """Medians of three seeds; the error is the worst checked moment's."""
    if importlib.util.find_spec("nutpie") is None:
        print("Skipping nutpie: it is not installed.")
        return
    rows = []
    for name in names or [each for each in hard.CASES if each not in SLOW_FOR_NUTS]:
        runs = [ledger.case(f"nutpie {name} {seed}", compare, name, seed) for seed in (1, 2, 3)]
        rows.append({"case": name} | {k: np.median([run[k] for run in runs]) for k in runs[0]})
    ledger.table("nutpie", rows)


if __name__ == "__main__":  # nutpie needs NumPy 2, so this part may need a Python without FEniCS.
    warnings.simplefilter("ignore")
    beside_nutpie(Ledger(Path(sys.argv[1] if sys.argv[1:] else "out-benchmarks")), sys.argv[2:])
