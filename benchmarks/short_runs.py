"""Default runs beside a very long one: are they biased, and do their errors allow for that?"""

import dolfin as dl
import numpy as np
from scipy import stats

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import subsurface

CELLS, DATA_SETS, SEEDS = 32, (205, 206), range(8)
LONG = {"tolerance": 0.003, "max_evaluations": 2_000_000, "coarse": False, "seed": 99}


def measure(number, options):
    dl.set_log_active(False)
    result = psvgd.sample(subsurface.build(CELLS, seed=number), progress=False, **options)
    assert result.converged
    return [each.get_local().tolist() for each in (result.variance, result.variance_error)]


def short_runs(ledger, names):
    rows = []
    for number in map(int, names or DATA_SETS):
        exact, noise = np.array(ledger.case(f"long run {number}", measure, number, LONG))
        runs = [ledger.case(f"short run {number} {s}", measure, number, {"seed": s}) for s in SEEDS]
        variances, errors = np.transpose(runs, (1, 0, 2))
        misses, errors = variances - exact, np.hypot(errors, noise)
        sums, scale = (
            100 * misses.sum(axis=1) / exact.sum(),
            len(runs) ** 0.5 * np.linalg.norm(exact),
        )
        rows.append(
            {
                "data set": number,
                "summed variance, %": f"{sums.mean():+.2f} ± {stats.sem(sums):.2f}",
                "true error": np.linalg.norm(misses) / scale,
                "stated error": np.linalg.norm(errors) / scale,
                "covered, %": 100 * np.mean(np.abs(misses) < 2 * errors),
            }
        )
    ledger.table("short_runs", rows)
