"""How often the error bars cover the truth, on posteriors drawn at random from `families`."""

import families
import numpy as np
from calibration import FAR_DEVIATIONS, FAR_ERRORS, TOLERANCE
from costs import cost_of, good_forecasts

import hippylib_psvgd as psvgd

NUMBERS = range(700, 716)
"""Try a change on numbers below these."""


def judged(case, **options):
    """Give the misses in reported errors: of the entries, then of the shapes' own coordinates."""
    result = psvgd.sample(case.model, progress=False, **{"tolerance": TOLERANCE} | options)
    found = [np.abs(each) for each in families.misses(case, result)]
    worst = max(
        (miss / error)[miss > FAR_DEVIATIONS * scale].max(initial=0) for miss, error, scale in found
    )
    misses, weighed = (
        [miss / error for miss, error, _ in found],
        result.summary()["weight_variance"],
    )
    return cost_of(result) | {"misses": misses, "worst": worst, "weighed": weighed is not None}


def measure(family, number):
    return judged(families.case(family, number), seed=number)


def runs_of(ledger, family):
    return [ledger.case(f"shape {family} {number}", measure, family, number) for number in NUMBERS]


def random_shapes(ledger, names):
    rows = []
    for family in names or families.FAMILIES:
        runs = runs_of(ledger, family)
        trusted = [run for run in runs if run["converged"]]
        covered = [[np.mean(np.array(each) <= 2) for each in run["misses"]] for run in trusted]
        shares = zip(("entries", "own coordinates"), 100 * np.mean(covered, axis=0), strict=False)
        rows.append(
            {
                "family": family,
                f"converged, of {len(runs)}": len(trusted),
                "median evaluations": np.median([run["evaluations"] for run in runs]),
                **{f"{name} covered, %": share for name, share in shares},
                "worst, in errors": max(run["worst"] for run in trusted),
                "wrong runs": sum(run["worst"] > FAR_ERRORS for run in trusted),
                "good forecasts": good_forecasts(runs),
            }
        )
    ledger.table("random_shapes", rows)
