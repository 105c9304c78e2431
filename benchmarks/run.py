"""Write the tables and plots of docs/performance.md. Finished cases are kept, and not run again."""

import argparse
import warnings
from pathlib import Path

import ablation
import accuracy
import arrays
import calibration
import coarse_shapes
import decisions
import eigensolvers
import ensemble_smoother
import factor_times
import figures
import fresh_data
import laplace_speed
import levels
import random_shapes
import scaling
import short_runs
import stein
import throughput
import unknown_factors
import users
import wrapped_speed
from ledger import Ledger

import hippylib_psvgd as psvgd
from hippylib_psvgd.parallel import limited_threads

PARTS = {
    part.__name__: part
    for part in (
        fresh_data.fresh_data,
        accuracy.accuracy,
        accuracy.accuracy_on_levels,
        accuracy.time_to_accuracy,
        ensemble_smoother.ensemble_smoother,
        stein.stein,
        short_runs.short_runs,
        users.users,
        random_shapes.random_shapes,
        calibration.calibration,
        coarse_shapes.coarse_shapes,
        ablation.ablation,
        calibration.beside_nutpie,
        throughput.throughput,
        throughput.lanes,
        wrapped_speed.wrapped_speed,
        laplace_speed.laplace_speed,
        factor_times.factor_times,
        eigensolvers.eigensolvers,
        levels.levels,
        levels.against_one_level,
        levels.two_processes,
        unknown_factors.unknown_factors,
        unknown_factors.evidence,
        decisions.decisions,
        arrays.beside_blackjax,
        scaling.full_size,
        scaling.growth,
        scaling.many_ranks,
        figures.figures,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--only", nargs="+", choices=list(PARTS), default=list(PARTS))
parser.add_argument("--references", "--cases", nargs="+", help="of a part, as its table names them")
parser.add_argument("--output", type=Path, default=Path("out-benchmarks"))
arguments = parser.parse_args()
warnings.simplefilter("ignore", psvgd.ConvergenceWarning)
warnings.simplefilter("ignore", psvgd.ModelWarning)
with limited_threads():
    for name in arguments.only:
        PARTS[name](Ledger(arguments.output), arguments.references)
