"""Failed solves, leads, refused files and quantiles give every rank the same answer."""

import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from scipy import stats
from support import Separable, sample

import hippylib_psvgd as psvgd

warnings.simplefilter("ignore")
folder, prior = Path(sys.argv[1]), psvgd.GaussianPrior(np.zeros(3), 1.0)


def has_a_bug(x):
    if x[0] > 1.2:
        raise ZeroDivisionError(f"no thickness at {x[0]:.3f}")
    return -2 * (x[0] - 1) ** 2, np.r_[-4 * (x[0] - 1), 0, 0]


def reading_or_outlier(u):
    good = np.log(0.95) + stats.norm.logpdf(u, 1.5, 0.001)
    either = np.logaddexp(good, np.log(0.005))
    return either, np.exp(good - either) * (1.5 - u) / 0.001**2


options = {"tolerance": 0.2, "checkpoint": folder / "run.ckpt"}
model = psvgd.ArrayModel(has_a_bug, prior)
result = sample(model, quantities={"flux": np.sum}, **options)
with pytest.raises(psvgd.InputError, match="the quantity 'flux'"):
    sample(model, quantities={"flux": np.max}, **options)
with pytest.raises(psvgd.InputError, match="kept as .*run-1.ckpt"):
    result.save(folder / "run.ckpt")
peaked = Separable(reading_or_outlier, size=3).model
with pytest.raises(psvgd.InputError, match="another model"):
    psvgd.load(folder / "run-1.ckpt", peaked)
assert sample(peaked, tolerance=0.2).mean[0] > 1.3
said = f"{result.warnings[0]} {result.quantile_error(0.5).round(4)}"
(folder / f"said-{MPI.COMM_WORLD.rank}").write_text(said)
