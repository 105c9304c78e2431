"""The README's and the manual's examples, run as they stand in their pages."""

import re
import runpy

import numpy as np
import pytest
from examples import DOCS, blocks, run
from support import ROOT


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(page):
    return run(*blocks(page))


def covered(result, truth, where=slice(None)):
    """Return the share of the entries whose truth is within the 95% band."""
    low, high = (result.quantile(q)[:][where] for q in (0.025, 0.975))
    return np.mean((low < truth[:][where]) & (truth[:][where] < high))


def test_the_readmes_example_runs_as_pasted_and_its_model_serves_the_page_on_scripts(tmp_path):
    names = example("README")
    assert names["result"].converged
    assert names["result"].fit.ok
    assert 0.28 < names["head"].quantile(0.025) < names["head"].quantile(0.975) < 0.4
    exec("\n".join(blocks("own-script")), names)
    assert names["rough"].n_evaluations < names["result"].n_evaluations
    assert (tmp_path / "fields.xdmf").exists()
    assert (tmp_path / "figures" / "mean.png").exists()


@pytest.mark.parametrize(
    ("page", "script"), [("tutorial", "tutorial"), ("fenicsx", "fenicsx"), ("fields", "channel")]
)
def test_an_excerpt_is_the_code_of_the_script_that_the_tests_run(page, script):
    assert blocks(page, "py")[0] in (ROOT / "applications" / f"{script}.py").read_text("utf-8")


def test_every_page_reads_in_a_checkout():
    for page in [*ROOT.glob("*.md"), *DOCS.glob("*.md")]:
        text = page.read_text("utf-8")
        assert "--8<--" not in text
        for target in re.findall(r"\]\(((?!http)[\w./-]+)[#)]", text):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_predicted_heads_keep_the_boundary_values_and_the_band_holds_their_mean():
    names = example("predictions")
    low, mean, high = names["low"], names["heads"].mean, names["high"]
    assert mean[[0, -1]] == pytest.approx([0, 1], abs=1e-6)
    assert np.all(((low < mean) & (mean < high))[1:-1])
    assert names["flow"].quantile(0.025) > 0


def test_the_leakage_is_found_on_its_boundary_with_hessian_actions():
    names = example("boundary")
    result = names["result"]
    assert result.converged
    assert covered(result, names["truth"], names["y"] == 0) > 0.8
    assert "differences of gradients" not in result.summary()["path"]


def test_both_fields_are_covered():
    names = example("two-fields")
    assert names["result"].converged
    for part in (names["is_first"], ~names["is_first"]):
        assert covered(names["result"], names["truth"], part) > 0.8


def test_twice_the_pumping_rate_is_predicted_to_give_twice_the_head():
    names = example("time-dependent")
    before, peak = names["heads"].view(0.12).max(), names["peak"]
    assert names["result"].converged
    assert abs(peak.mean - 2 * before) < 3 * peak.variance**0.5 < 0.2 * before


def test_the_jax_model_is_sampled():
    pytest.importorskip("jax")
    names = run(blocks("jax")[0])
    assert names["result"].converged
    assert covered(names["result"], names["truth"]) > 0.8


def test_the_pytorch_pullback_is_the_transposed_jacobian_and_can_be_called_again():
    pytest.importorskip("torch")
    m, reaches = np.linspace(-1, 1, 50), np.tri(50)[4::5]
    heads, pullback = run(blocks("jax")[1])["heads_and_pullback"](m)
    assert heads == pytest.approx(reaches @ np.exp(-m) / 50)
    assert np.array([*map(pullback, np.eye(10))]) == pytest.approx(-reaches * np.exp(-m) / 50)


def test_the_next_wells_narrow_the_forecast_and_no_sound_well_is_flagged():
    names = example("decisions")
    plan = names["plan"]
    assert len(names["left_out"].flagged) == 0
    assert plan.together[1] < plan.together[0] < plan.variance
    assert names["chance"].converged


def test_the_laplace_approximation_starts_the_sampler():
    names = example("laplace")
    assert not names["first"].converged
    assert names["result"].converged


def test_the_outlier_is_found():
    assert np.flatnonzero(np.abs(example("outliers")["residuals"]) > 6).tolist() == [24]


def test_the_bound_holds(capsys):
    example("fields")
    assert 1 < float(capsys.readouterr().out.split()[-1]) < 1.5


def test_the_pumping_tests_share_a_factor():
    result = example("experiments")["result"]
    assert result.converged
    assert "4 experiments, 3 with an earlier one's factor" in result.summary()["path"]


def test_the_noise_is_found():
    result = example("unknowns")["result"]
    assert result.hyperparameters["noise"].mean == pytest.approx(10, rel=0.25)


def test_the_evidence_prefers_the_noise_that_made_the_data():
    found = example("evidence")["found"]
    assert max(found, key=lambda factor: found[factor].mean) == 1


def test_the_coarse_mesh_does_the_sampling():
    result = example("coarse")["result"]
    assert result.converged
    assert result.n_evaluations < 1000 < result.n_coarse_evaluations


def test_the_channel_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["channel.py", "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "applications" / "channel.py"))
    assert (tmp_path / "channel.png").exists()
