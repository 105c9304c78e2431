"""The files that releases wrote. They are never written again."""

import re
import shutil

import numpy as np
import pytest
from released_runs import FOLDER, LINEAR, RUNS, SKEWED, arguments_of
from support import errors, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.storage.h5 import h5py
from hippylib_psvgd.storage.layouts import FORMAT_VERSION


def each(suffix, word=""):
    """The files with this word in their names; by default, those with neither word."""
    paths = sorted(FOLDER.glob(f"*.{suffix}"))
    paths = [p for p in paths if word == "".join(re.findall("skewed|with", p.name))]
    return pytest.mark.parametrize("path", paths, ids=lambda p: p.name)


def resumed(path, folder, capsys):
    result = psvgd.sample(**arguments_of(path), checkpoint=shutil.copy(path, folder))
    assert "resuming" in capsys.readouterr().err
    return result


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION))
def test_every_earlier_format_has_its_files(version):
    assert {path.suffixes[0] for path in FOLDER.glob(f"v{version}[.-]*")} == {".h5", ".ckpt"}


@each("h5")
def test_released_results_still_open(path):
    result = psvgd.load(path)
    assert max(errors(result, LINEAR.mean, LINEAR.variance)) < 0.01
    assert result.converged
    assert len(result.particles) == 8
    assert result.history
    assert (result.map_point is None) == (result.summary()["format_version"] < 3)
    assert np.shape(result.draws(8)) == (8, 4)
    assert result.expectation(np.sum).mean == pytest.approx(LINEAR.mean.sum(), abs=0.3)


@each("h5")
def test_a_summary_keeps_the_keys_of_every_release(path):
    old, new = psvgd.load(path).summary(), sample(LINEAR.model).summary()
    assert old.keys() <= new.keys()
    assert old["diagnostics"].keys() <= new["diagnostics"].keys()
    assert old["timings"].keys() - {"checkpoints"} <= new["timings"].keys()


@each("h5", "skewed")
def test_released_results_keep_their_quantities_and_corrections(path):
    result = psvgd.load(path)
    assert max(errors(result, SKEWED.mean, SKEWED.variance)) < 0.08
    assert result.n_coarse_evaluations > 0
    for found in (result.quantities["sum"], result.expectation(np.sum)):
        assert abs(found.mean - SKEWED.mean.sum()) < 4 * found.error < 0.2


@each("ckpt")
def test_released_checkpoints_still_resume(path, tmp_path, capsys):
    result = resumed(path, tmp_path, capsys)
    limit = 0.8 if "psvgd" in path.name else 0.01
    assert max(errors(result, LINEAR.mean, LINEAR.variance)) < limit


@each("ckpt", "skewed")
def test_released_chains_still_resume(path, tmp_path, capsys):
    result = resumed(path, tmp_path, capsys)
    assert result.converged
    assert max(errors(result, SKEWED.mean, SKEWED.variance)) < 0.08


@each("ckpt", "with")
def test_released_runs_with_other_options_end_as_new_ones_do(path, tmp_path, capsys):
    result, new = resumed(path, tmp_path, capsys), sample(**arguments_of(path))
    assert result.converged == new.converged
    assert max(errors(result, new.mean, new.variance)) < 0.15


def test_a_released_result_may_be_added_to_but_not_changed(tmp_path):
    path = shutil.copy(FOLDER / "v4.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file["mine/wells"] = np.arange(5)
    assert psvgd.load(path).converged
    with h5py.File(path, "r+") as file:
        file["variance"][3] = 0.0
    with pytest.raises(psvgd.InputError, match="checksum is wrong in variance"):
        psvgd.load(path)


def test_a_released_seal_is_still_checked(tmp_path):
    content = bytearray((FOLDER / "v2-skewed-sealed.ckpt").read_bytes())
    content[-1] ^= 1
    (tmp_path / "run.ckpt").write_bytes(content)
    with pytest.raises(psvgd.InputError, match="checksum is wrong"):
        psvgd.sample(**RUNS["skewed"], checkpoint=tmp_path / "run.ckpt")
