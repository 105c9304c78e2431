"""Whatever ends a run, the last complete iteration is saved, and resumes to the same result."""

import dataclasses
import signal

import numpy as np
import pytest
from support import SCRIPTS, Separable, run, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.estimate.draws import Draws
from hippylib_psvgd.storage.h5 import h5py

PROBLEM = Separable(skewed, informed=2, size=4)
OPTIONS = {"n_particles": 32, "max_iterations": 25, "tolerance": 0.1}


class Troubled:
    """The problem, whose answers `trouble` may replace from so many solves on."""

    def __init__(self, after, trouble):
        self.count, self._after, self._trouble = 0, after, trouble
        self.model = dataclasses.replace(PROBLEM.model, log_likelihood_and_gradient=self)

    def __call__(self, x):
        self.count += len(x)
        return (self.count > self._after and self._trouble(x)) or PROBLEM(x)


def mistake(*_):
    raise KeyError("the user's own mistake")


def ctrl_c(_):
    signal.raise_signal(signal.SIGINT)


def ctrl_c_twice(x):
    ctrl_c(x)
    ctrl_c(x)
    pytest.fail("the second Ctrl-C waited for the solve")


def not_a_number(x):
    return np.full(len(x), np.nan), np.zeros_like(x)


def saved_evaluations(path):
    with h5py.File(path) as file:
        return int(file["count/n_evaluations"][()])


def assert_resumes_to(whole, path, **options):
    resumed = sample(PROBLEM.model, checkpoint=path, **options)
    assert resumed.n_evaluations == whole.n_evaluations
    assert len(resumed.history) == len(whole.history)
    assert np.array_equal(resumed.variance, whole.variance)


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.parametrize(
    ("method", "trouble", "kind", "cause"),
    [
        ("auto", mistake, KeyError, "own mistake"),
        ("auto", ctrl_c, KeyboardInterrupt, None),
        ("auto", ctrl_c_twice, KeyboardInterrupt, None),
        *(
            (method, not_a_number, RuntimeError, "begun to fail")
            for method in ("auto", "transport", "psvgd")
        ),
    ],
)
@pytest.mark.parametrize("share", [0.4, 0.85])
def test_trouble_stops_the_run_soon_and_loses_one_iteration(
    tmp_path, method, trouble, kind, cause, share
):
    path, whole = tmp_path / "run.ckpt", sample(PROBLEM.model, method=method, **OPTIONS)
    after = share * whole.n_evaluations
    troubled = Troubled(after, trouble)
    with pytest.raises(kind, match=cause):
        sample(troubled.model, method=method, checkpoint=path, **OPTIONS)
    assert troubled.count <= after + 128
    ends = [row["n_evaluations"] for row in whole.history if row["n_evaluations"] <= after]
    assert saved_evaluations(path) == ends[-1]
    assert_resumes_to(whole, path, method=method, **OPTIONS)


def test_a_breakdown_just_after_resuming_is_noticed(tmp_path):
    path = tmp_path / "run.ckpt"
    with pytest.raises(KeyError):
        sample(Troubled(500, mistake).model, checkpoint=path, **OPTIONS)
    with pytest.raises(RuntimeError, match="begun to fail"):
        sample(Troubled(3, not_a_number).model, checkpoint=path, **OPTIONS)


def test_a_solver_that_fails_at_random_has_not_broken_down():
    random = np.random.default_rng(0)

    def flaky(x):
        values, gradients = PROBLEM(x)
        return np.where(random.random(len(x)) < 0.1, np.nan, values), gradients

    result = sample(Troubled(200, flaky).model, max_evaluations=3000, **OPTIONS)
    assert result.diagnostics.n_failures > 50


@pytest.mark.parametrize("where", ["monitor", "quantity"])
def test_an_exception_in_a_function_of_the_users_saves_too(tmp_path, where):
    def options(f):
        return OPTIONS | ({"monitor": f} if where == "monitor" else {"quantities": {"f": f}})

    def failing(x):
        return mistake() if counted.count > 0.85 * whole.n_evaluations else x.sum()

    path, whole = tmp_path / "run.ckpt", sample(PROBLEM.model, **options(np.sum))
    counted = Troubled(np.inf, None)
    with pytest.raises(KeyError):
        sample(counted.model, checkpoint=path, **options(failing))
    assert saved_evaluations(path) > 0.6 * whole.n_evaluations
    assert_resumes_to(whole, path, **options(np.sum))


def test_a_state_that_is_half_changed_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(Draws, "add", mistake)  # By then the sweep has been added to the sums.
    with pytest.raises(KeyError):
        sample(PROBLEM.model, checkpoint=tmp_path / "run.ckpt", **OPTIONS)
    assert not (tmp_path / "run.ckpt").exists()


def test_sigusr1_while_the_command_builds_its_model_is_heeded_and_spares_a_compiler(tmp_path):
    script = """
import os, signal, subprocess, sys
from hippylib_psvgd import cli
from hippylib_psvgd.run.progress import Progress

def make_robust(*_):
    code = "import os, signal; os.killpg(0, signal.SIGUSR1)"  # The test's own process group.
    subprocess.run([sys.executable, "-c", code], check=True)
    return []

def show(*_):
    print("saved:", os.path.exists("run.ckpt"), flush=True)
    os._exit(0)

cli.make_robust, Progress.show = make_robust, show
cli.main(["diffusion", "--checkpoint", "run.ckpt"])
"""
    assert "saved: True" in run("-c", script, cwd=tmp_path)


def test_trouble_on_one_of_two_processes_is_saved_by_both(tmp_path):
    output = run(SCRIPTS / "interrupted.py", tmp_path, ranks=2)
    assert output.count("caught") == 6
    whole = psvgd.load(tmp_path / "whole.h5")
    for name in ("KeyError", "KeyboardInterrupt", "RuntimeError"):
        assert saved_evaluations(tmp_path / name) > 200
        resumed = sample(PROBLEM.model, checkpoint=tmp_path / name, **OPTIONS)
        assert resumed.n_evaluations == whole.n_evaluations
        assert np.allclose(resumed.variance, whole.variance)
