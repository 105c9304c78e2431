"""Real processes, shared data, and array models whose posterior is known."""

import dataclasses
import os
import signal
import subprocess
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import hippylib_psvgd as psvgd
from hippylib_psvgd.model.surrogate import Coarse
from hippylib_psvgd.model.transform import Transform

ROOT = Path(__file__).parents[1]
SCRIPTS = ROOT / "tests" / "scripts"
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


@cache
def _crowding_flags():
    """Return the flags with which mpirun starts more processes than there are cores."""
    version = subprocess.run(["mpirun", "--version"], capture_output=True, text=True).stdout
    if "HYDRA" in version:  # MPICH's launcher, which needs no permission for that.
        return []
    return ["--oversubscribe", "--bind-to", "none", "--mca", "mpi_yield_when_idle", "1"]


def launch(*arguments, ranks=None, env=(), python=sys.executable, **options):
    command = [str(python), *map(str, arguments)]
    if ranks is not None:
        command = ["mpirun", *_crowding_flags(), "-n", str(ranks), *command]
    environment = {
        **os.environ,
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",  # MPICH sleeps while it waits.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "10",
        "OMPI_MCA_btl": "^tcp",  # One machine needs no network, and Open MPI may complain of it.
        "OMPI_MCA_orte_execute_quiet": "1",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}",
        **dict(env),
    }
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(
        command, env=environment, encoding="utf-8", start_new_session=True, **{**streams, **options}
    )


def kill(process):
    """Kill a launched process and all that it started."""
    for entry in Path("/proc").iterdir():
        with suppress(OSError, ValueError):
            if os.getsid(int(entry.name)) == process.pid:
                os.kill(int(entry.name), signal.SIGKILL)
    process.wait()


def finish(process, status=0, timeout=400):
    """Return a launched process's standard error and then its output, having checked its status."""
    try:
        printed, warned = process.communicate(timeout=timeout)
    finally:
        kill(process)
    # mpirun forwards the two streams in any order, and one may cut into a line of the other.
    output = (warned or "") + (printed or "")
    assert process.returncode == status, output
    return output


def run(*arguments, status=0, **options):
    return finish(launch(*arguments, **options), status)


def without(*others):
    """Return the first lines of a script to which FEniCS and `others` seem not to be installed."""
    absent = {"dolfin", "fenics", "ffc", "hippylib", "ufl", "ufl_legacy", *others}
    return f"""
import sys
from importlib.machinery import PathFinder as usual
class Absent(usual):
    @classmethod
    def find_spec(cls, name, *rest):
        return None if name.split(".")[0] in {absent} else usual.find_spec(name, *rest)
sys.meta_path[sys.meta_path.index(usual)] = Absent
"""


def command(*arguments, **options):
    return run("-m", "hippylib_psvgd", *arguments, **options)


def errors(result, mean, variance):
    found = [
        v.get_local() if hasattr(v, "get_local") else v for v in (result.mean, result.variance)
    ]
    return (
        np.linalg.norm(found[0] - mean) / np.sqrt(np.sum(variance)),
        np.linalg.norm(found[1] - variance) / np.linalg.norm(variance),
    )


def n_probes(result):
    """Return the evaluations that no tolerance and no dimension changes."""
    return (result.summary()["mode_search"] or {"probes": 0})["probes"]


class LinearGaussian:
    def __init__(self, size=30, n_observations=6, noise=0.1, stated_noise=None, seed=0):
        random = np.random.default_rng(seed)
        places = np.linspace(0, 1, size)
        self.prior_covariance = np.exp(-np.abs(places[:, None] - places) / 0.3)
        self.prior_mean = np.sin(3 * places)
        self.matrix = random.normal(size=(n_observations, size)) / np.sqrt(size)
        truth = random.multivariate_normal(
            self.prior_mean, self.prior_covariance, method="cholesky"
        )
        self.data = self.matrix @ truth + noise * random.normal(size=n_observations)
        self.noise = stated_noise or noise
        precision = np.linalg.inv(self.prior_covariance)
        self.covariance = np.linalg.inv(precision + self.matrix.T @ self.matrix / self.noise**2)
        pull = precision @ self.prior_mean + self.matrix.T @ self.data / self.noise**2
        self.mean, self.variance = self.covariance @ pull, np.diag(self.covariance)
        self.prior = psvgd.GaussianPrior(self.prior_mean, self.prior_covariance)
        self.model = psvgd.ArrayModel(self, self.prior, batched=True, n_observations=n_observations)

    def __call__(self, x):
        residual = (self.data - x @ self.matrix.T) / self.noise
        return -0.5 * np.sum(residual**2, axis=-1), residual @ self.matrix / self.noise


class Separable:
    """The data bear on the first `informed` entries, each by itself, so quadrature is exact."""

    def __init__(self, function, informed=1, size=8, prior_mean=0.0):
        self.function, self.informed = function, informed
        self.grid = x = np.linspace(-9, 9, 200_001)
        density = np.exp(np.nan_to_num(function(x)[0], nan=-1e9) - 0.5 * (x - prior_mean) ** 2)
        self.weights = density / density.sum()
        self.mean, self.variance = np.full(size, prior_mean), np.ones(size)
        self.mean[:informed] = self.weights @ x
        self.variance[:informed] = self.weights @ (x - self.mean[0]) ** 2
        prior = psvgd.GaussianPrior(np.full(size, prior_mean), 1.0)
        self.model = psvgd.ArrayModel(self, prior, batched=True)

    def __call__(self, x):
        values, slopes = self.function(x[:, : self.informed])
        gradient = np.zeros_like(x)
        gradient[:, : self.informed] = slopes
        return values.sum(axis=1), gradient


def finest_level(problem):
    """Return the finest coarse level as a problem of its own."""
    forward, space = problem.forward.coarse_levels()[-1].build()
    coarse = dataclasses.replace(problem, forward=forward, space=space, transform=Transform())
    return Coarse.of(problem, coarse).problem


def residuals_at(problem, point):
    return problem.residuals(point[None])[0]


def skewed(x):
    return -0.5 * ((np.exp(x) - 1) / 0.6) ** 2, -(np.exp(x) - 1) * np.exp(x) / 0.36


def sample(model, **options):
    return psvgd.sample(model, progress=False, **options)
