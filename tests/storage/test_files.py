"""Result files and checkpoints, with real kills."""

import dataclasses
import signal
import time

import hard_posteriors as hard
import matplotlib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    SCRIPTS,
    LinearGaussian,
    Separable,
    command,
    errors,
    finish,
    kill,
    launch,
    run,
    sample,
    skewed,
)

import hippylib_psvgd as psvgd
from hippylib_psvgd.storage import checkpoint
from hippylib_psvgd.storage.h5 import h5py

matplotlib.use("Agg")
RESUMABLE = SCRIPTS / "resumable.py"


@pytest.fixture(scope="module")
def solved():
    problem = LinearGaussian()
    return problem, sample(problem.model)


def test_a_result_opens_whole(solved, tmp_path):
    _, result = solved
    result.save(tmp_path / "r.h5")
    again = psvgd.load(tmp_path / "r.h5")
    for field in dataclasses.fields(result._record):
        np.testing.assert_equal(
            getattr(again._record, field.name), getattr(result._record, field.name)
        )
    assert str(again) == str(result)
    with pytest.raises(psvgd.InputError, match="exists already"):
        result.save(tmp_path / "r.h5")


def test_damaged_foreign_and_newer_files_are_refused_by_name(solved, tmp_path):
    path = tmp_path / "r.h5"
    solved[1].save(path)
    whole = path.read_bytes()
    with h5py.File(path) as file:
        start = whole.index(file["mean"][...].tobytes())
    for broken in (
        whole[: len(whole) // 2],
        b"",
        b"x,y\n",
        whole[:start] + b"\1" * 8 + whole[start + 8 :],
    ):
        path.write_bytes(broken)
        with pytest.raises(psvgd.InputError, match="r.h5 is cut short, damaged"):
            psvgd.load(path)
    path.write_bytes(whole)
    with pytest.raises(psvgd.InputError, match="not a checkpoint; it is a hippylib_psvgd result"):
        sample(solved[0].model, checkpoint=path)
    assert path.read_bytes() == whole
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(psvgd.InputError, match="format version 99"):
        psvgd.load(path)


class Stop(Exception):
    pass


def interrupt(problem, path, after, **options):
    """Run with a checkpoint until `after` solves have been made."""
    count = 0

    def likelihood(x):
        nonlocal count
        count += len(x)
        if count > after:
            raise Stop
        return problem(x)

    model = dataclasses.replace(problem.model, log_likelihood_and_gradient=likelihood)
    with pytest.raises(Stop):
        sample(model, checkpoint=path, checkpoint_interval=0, **options)


@pytest.mark.parametrize("method", ["auto", "laplace", "transport", "dili", "psvgd", "svgd"])
def test_every_method_resumes_to_the_same_bits_from_any_phase(method, tmp_path):
    problem = Separable(skewed, informed=2, size=4)
    options = {"method": method, "n_particles": 32, "max_iterations": 25, "tolerance": 0.1}
    whole = sample(problem.model, **options)
    for share in (0.3, 0.5, 0.95):
        path = tmp_path / f"{share}.ckpt"
        interrupt(problem, path, share * whole.n_evaluations, **options)
        assert path.exists()
        for _ in range(2):  # The second time, the checkpoint is that of a finished run.
            resumed = sample(problem.model, checkpoint=path, **options)
            assert resumed.n_evaluations == whole.n_evaluations
            assert len(resumed.history) == len(whole.history)
            assert np.array_equal(resumed.particles, whole.particles)
            assert np.array_equal(resumed.variance, whole.variance)


@pytest.mark.parametrize("name", ["two_modes", "unknown_noise"])
def test_every_state_of_the_default_method_survives_a_checkpoint(name, tmp_path, monkeypatch):
    model, options = hard.array_model(*hard.CASES[name]()[:2]), {"max_evaluations": 4000}
    options |= {"quantities": {"type": np.sum}} if name == "unknown_noise" else {}
    write, copies = checkpoint.write_run, {}

    def keep_the_first_of_each_kind(path, run, grid):
        if (key := (type(run.state), bool(run.history))) not in copies:
            copies[key] = tmp_path / f"{len(copies)}.ckpt"
            write(copies[key], run, grid)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_run", keep_the_first_of_each_kind)
        whole = sample(model, checkpoint=tmp_path / "none", checkpoint_interval=0, **options)
    assert len(copies) >= 6
    for path in copies.values():
        assert np.array_equal(sample(model, checkpoint=path, **options).variance, whole.variance)


@pytest.mark.parametrize("budget", [100, 400, 900, 1500])
def test_a_run_that_spent_its_budget_goes_on_with_more(budget, tmp_path):
    problem, path = Separable(skewed, informed=3), tmp_path / "run.ckpt"
    short = sample(problem.model, checkpoint=path, max_evaluations=budget)
    longer = sample(problem.model, checkpoint=path)
    assert not short.converged
    assert longer.converged
    assert longer.history[: len(short.history)] == short.history
    assert max(errors(longer, problem.mean, problem.variance)) < 0.03


@pytest.mark.parametrize("problem", [Separable(skewed, informed=3), LinearGaussian()])
def test_a_converged_run_goes_on_to_a_lower_tolerance_and_rests_at_a_higher(problem, tmp_path):
    loose, tight, again = (
        sample(problem.model, checkpoint=tmp_path / "run.ckpt", tolerance=each)
        for each in (0.05, 0.004, 0.05)
    )
    assert tight.converged
    assert tight.history[: len(loose.history)] == loose.history
    assert tight.diagnostics.variance_error <= 0.004 < loose.diagnostics.variance_error
    assert again.n_evaluations == tight.n_evaluations


def test_quantities_and_the_fit_are_stored(tmp_path):
    model = LinearGaussian(size=5, n_observations=60, stated_noise=0.03).model
    result = sample(model, quantities={"a/b": lambda x: x[:2], "type": np.sum}, tolerance=0.05)
    result.save(tmp_path / "r.h5")
    again = psvgd.load(tmp_path / "r.h5")
    np.testing.assert_equal(vars(again.quantities["a/b"]), vars(result.quantities["a/b"]))
    assert again.quantities["type"].mean == result.quantities["type"].mean
    assert again.fit == result.fit


@pytest.fixture(scope="module")
def finished_checkpoint(tmp_path_factory):
    path, model = (
        tmp_path_factory.mktemp("sound") / "run.ckpt",
        LinearGaussian(size=4, n_observations=2).model,
    )
    return path, path.read_bytes, sample(model, checkpoint=path, n_particles=8, method="transport")


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_checkpoint_with_a_wrong_byte_is_refused_or_unharmed(finished_checkpoint, place, bits):
    path, read, sound = finished_checkpoint
    content, damaged = bytearray(read()), path.with_name("damaged.ckpt")
    content[int(place * len(content))] ^= bits
    damaged.write_bytes(content)
    try:
        result = sample(
            LinearGaussian(size=4, n_observations=2).model, checkpoint=damaged, method="transport"
        )
    except psvgd.InputError as error:
        assert "damaged.ckpt" in str(error)
    else:
        assert np.array_equal(result.variance, sound.variance)


def test_a_checkpoint_of_another_run_is_refused_by_name(tmp_path):
    problem, path = LinearGaussian(), tmp_path / "run.ckpt"
    interrupt(problem, path, 300)
    before, other_data = path.read_bytes(), LinearGaussian()
    other_data.data[2] += 1e-3
    wider = dataclasses.replace(problem.model, prior=psvgd.GaussianPrior(problem.prior_mean, 2.0))
    for model, options, cause in [
        (problem.model, {"seed": 1}, "seed was 0, and is now 1"),
        (problem.model, {"n_particles": 32}, "n_particles was 64"),
        (problem.model, {"method": "dili"}, "method was auto"),
        (other_data.model, {}, "its data or its noise"),
        (wider, {}, "the prior differs"),
        (LinearGaussian(size=31).model, {}, "number of parameters was 30"),
    ]:
        with pytest.raises(psvgd.InputError, match=cause):
            sample(model, checkpoint=path, **options)
    assert path.read_bytes() == before


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()
        assert time.monotonic() < deadline
        time.sleep(0.002)


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    run(RESUMABLE, folder, 1000, 0)
    return psvgd.load(folder / "result.h5")


def assert_ends_as(expected, folder):
    assert "resuming" in run(RESUMABLE, folder, 1000, 0)
    found = psvgd.load(folder / "result.h5")
    assert found.n_evaluations == expected.n_evaluations
    assert np.allclose(found.particles, expected.particles, atol=1e-6)
    assert np.allclose(found.variance, expected.variance, atol=1e-6)


def test_20_kills_at_random_moments_on_changing_ranks_lose_nothing(uninterrupted, tmp_path):
    random, path = np.random.default_rng(0), tmp_path / "run.ckpt"
    draft, saved, torn = tmp_path / "run.ckpt.partial", [], 0
    for attempt in range(20):
        stamp = path.exists() and path.stat().st_mtime_ns
        process = launch(RESUMABLE, tmp_path, 0, 0.001, ranks=[None, 2, None, 3][attempt % 4])
        try:
            wait_for(lambda: path.exists() and path.stat().st_mtime_ns != stamp, process)  # noqa: B023
            time.sleep(random.uniform(0, 0.25))
            if attempt % 4 == 0:
                wait_for(draft.exists, process)
                process.kill()
        finally:
            kill(process)
        torn += draft.exists()
        with h5py.File(path, locking=False) as file:
            saved.append(int(file["count/n_evaluations"][()]))
    assert torn > 0
    assert np.all(np.diff(saved) > 0)
    assert_ends_as(uninterrupted, tmp_path)


@pytest.mark.parametrize("ranks", [None, 2])
def test_sigusr1_saves_and_goes_on_and_sigterm_saves_and_stops(uninterrupted, tmp_path, ranks):
    path, process = tmp_path / "run.ckpt", launch(RESUMABLE, tmp_path, 1000, 0.02, ranks=ranks)
    try:
        wait_for((tmp_path / "under way").exists, process)
        assert not path.exists()
        process.send_signal(signal.SIGUSR1)
        wait_for(path.exists, process)
        path.unlink()
        time.sleep(3)  # Long enough for another step, so that there is something new to save.
        process.send_signal(signal.SIGTERM)
        output = "".join(process.communicate(timeout=60))
    finally:
        kill(process)
    assert process.returncode != 0
    assert "Traceback" not in output
    assert_ends_as(uninterrupted, tmp_path)


def test_the_command_resumes_on_another_partition_of_the_mesh(tmp_path):
    common = ["elliptic", "--cells", 8, "--particles", 16, "--max-evaluations", 900, "--output"]
    command(*common, tmp_path / "whole", status=3)
    path = tmp_path / "run.ckpt"
    common += [tmp_path / "out", "--checkpoint", path, "--checkpoint-interval", 0.001]
    process = launch("-m", "hippylib_psvgd", *common)
    wait_for(path.exists, process)
    process.terminate()
    time.sleep(0.03)  # At its time limit, Slurm sends a second one.
    process.terminate()
    # If that one comes after the save, it ends the process itself. A shell shows 143 for both.
    finish(process, status=143 if process.wait(400) >= 0 else -signal.SIGTERM)
    assert "resuming" in command(*common, "--mesh-ranks", 2, ranks=2, status=3)
    whole, resumed = (
        psvgd.load(tmp_path / name / "result.h5")._record for name in ("whole", "out")
    )
    assert np.allclose(whole.particles, resumed.particles, atol=1e-5)
    # Killed while writing its figures, the same command may finish them.
    (tmp_path / "out" / "mean.png").unlink()
    command(*common, status=3)
    assert (tmp_path / "out" / "mean.png").exists()
