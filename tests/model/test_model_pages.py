"""The examples in the manual's pages on models, and the channel."""

import re
import runpy

import pytest
from support import ROOT


def run_example(page):
    names = {}
    exec(
        re.search(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text("utf-8"), re.S)[1], names
    )
    return names


def test_the_outlier_is_found(capsys):
    run_example("outliers.md")
    assert "suspect wells: [24]" in capsys.readouterr().out


def test_the_bound_holds(capsys):
    run_example("fields.md")
    assert 1 < float(capsys.readouterr().out.split()[-1]) < 1.5


def test_the_pumping_tests_share_a_factor(capsys):
    assert run_example("experiments.md")["result"].fit.ok
    assert "4 experiments, 3 with an earlier one's factor" in capsys.readouterr().out


def test_the_noise_is_found():
    result = run_example("unknowns.md")["result"]
    assert result.hyperparameters["noise"].mean == pytest.approx(10, rel=0.25)


def test_the_evidence_prefers_the_noise_that_made_the_data():
    found = run_example("evidence.md")["found"]
    assert max(found, key=lambda factor: found[factor].mean) == 1


def test_the_coarse_mesh_does_the_sampling():
    result = run_example("coarse.md")["result"]
    assert result.converged
    assert result.n_evaluations < 1000 < result.n_coarse_evaluations


def test_the_channel_is_drawn(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["channel.py", "--quick", "--output", str(tmp_path)])
    runpy.run_path(str(ROOT / "applications" / "channel.py"))
    assert (tmp_path / "channel.png").exists()
