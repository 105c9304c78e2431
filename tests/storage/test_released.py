"""The files that releases wrote. They are never written again."""

import shutil

import numpy as np
import pytest
from support import ROOT, LinearGaussian, Separable, errors, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.storage import layouts

FOLDER = ROOT / "tests/released"
LINEAR, SKEWED = LinearGaussian(size=4, n_observations=2), Separable(skewed, size=2)


def skewed_options(coarse):
    options = {"n_particles": 8, "tolerance": 0.03, "quantities": {"sum": np.sum}}
    wider = Separable(lambda x: [part / 1.2 for part in skewed(x)], size=2)
    return options | {"coarse": wider.model if coarse else None}


def each(suffix, is_skewed):
    paths = [p for p in sorted(FOLDER.glob(f"*.{suffix}")) if ("skewed" in p.name) == is_skewed]
    return pytest.mark.parametrize("path", paths, ids=lambda p: p.name)


@pytest.mark.parametrize("version", range(1, layouts.FORMAT_VERSION))
def test_every_format_version_has_its_files(version):
    assert {path.suffix for path in FOLDER.glob(f"v{version}[.-]*")} == {".h5", ".ckpt"}


@each("h5", is_skewed=False)
def test_released_results_still_open(path):
    result = psvgd.load(path)
    assert max(errors(result, LINEAR.mean, LINEAR.variance)) < 0.01
    assert result.converged
    assert len(result.particles) == 8
    assert result.history
    assert (result.map_point is None) == (result.summary()["format_version"] < 3)
    assert np.shape(result.draws(8)) == (8, 4)
    assert result.expectation(np.sum).mean == pytest.approx(LINEAR.mean.sum(), abs=0.3)


@each("h5", is_skewed=False)
def test_a_summary_keeps_the_keys_of_every_release(path):
    old, new = psvgd.load(path).summary(), sample(LINEAR.model).summary()
    assert old.keys() <= new.keys()
    assert old["diagnostics"].keys() <= new["diagnostics"].keys()
    assert old["timings"].keys() - {"checkpoints"} <= new["timings"].keys()


@each("h5", is_skewed=True)
def test_released_results_keep_their_quantities_and_corrections(path):
    result = psvgd.load(path)
    assert max(errors(result, SKEWED.mean, SKEWED.variance)) < 0.08
    assert result.n_coarse_evaluations > 0
    for found in (result.quantities["sum"], result.expectation(np.sum)):
        assert abs(found.mean - SKEWED.mean.sum()) < 4 * found.error < 0.2


@each("ckpt", is_skewed=False)
def test_released_checkpoints_still_resume(path, tmp_path, capsys):
    method, copy = "psvgd" if "psvgd" in path.name else "auto", shutil.copy(path, tmp_path)
    result = psvgd.sample(LINEAR.model, method=method, n_particles=8, checkpoint=copy)
    assert "resuming" in capsys.readouterr().err
    assert max(errors(result, LINEAR.mean, LINEAR.variance)) < (0.8 if method == "psvgd" else 0.01)


@each("ckpt", is_skewed=True)
def test_released_chains_still_resume(path, tmp_path, capsys):
    options = skewed_options("coarse" in path.name)
    result = psvgd.sample(SKEWED.model, checkpoint=shutil.copy(path, tmp_path), **options)
    assert "resuming" in capsys.readouterr().err
    assert result.converged
    assert max(errors(result, SKEWED.mean, SKEWED.variance)) < 0.08


def test_a_released_seal_is_still_checked(tmp_path):
    content = bytearray((FOLDER / "v2-skewed-sealed.ckpt").read_bytes())
    content[-1] ^= 1
    (tmp_path / "run.ckpt").write_bytes(content)
    with pytest.raises(psvgd.InputError, match="checksum is wrong"):
        psvgd.sample(SKEWED.model, checkpoint=tmp_path / "run.ckpt", **skewed_options(False))
