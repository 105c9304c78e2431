"""The CPU time of a cost and gradient on models that wrap a problem or replace its solver.

python benchmarks/run.py --only wrapped_speed [--cases kind ...]
"""

import dolfin as dl
import numpy as np
from throughput import cpu_seconds
from wrapped_kinds import KINDS

from hippylib_psvgd.backends import as_target

CELLS, N_POINTS = 32, 7


def measure(kind):
    """Return median milliseconds over prior draws, at which the two are timed in turn."""
    dl.set_log_active(False)
    model = KINDS[kind](CELLS)
    own, accelerated = as_target(model, accelerate=False), as_target(model)
    draws = own.prior.draw([np.random.default_rng(i) for i in range(N_POINTS)])
    times = [
        [cpu_seconds(target.evaluate, point[None]) for target in (own, accelerated)]
        for point in own.prior.mean + draws
    ]
    return {"ms": 1000 * np.median(times, axis=0), "path": accelerated.description}


def wrapped_speed(ledger, kinds):
    rows = []
    for kind in kinds or KINDS:
        own, accelerated = ledger.case(f"wrapped {kind}", measure, kind)["ms"]
        rows.append(
            {
                "model": kind,
                "own, ms": own,
                "accelerated, ms": accelerated,
                "ratio": own / accelerated,
            }
        )
    ledger.table("wrapped_speed", rows)
