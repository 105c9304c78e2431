"""The problem of hIPPYlib's tutorial."""

import json
import runpy
import sys

import hippylib as hp
import numpy as np
import pytest
from support import ROOT, SHARED, needs_shared

from hippylib_psvgd.cli import main
from hippylib_psvgd.cli.arguments import parse
from hippylib_psvgd.problems import subsurface


def costs(model, values):
    x = model.generate_vector()
    x[hp.PARAMETER].set_local(values)
    model.solveFwd(x[hp.STATE], x)
    return model.cost(x)


@needs_shared
@pytest.mark.parametrize("tuned", [True, False])
def test_the_cost_is_that_of_the_model_written_with_stock_hippylib(tuned):
    reference = np.load(SHARED / "references/subsurface_32.npz")
    stock = runpy.run_path(SHARED / "cases/models.py")["subsurface"](reference, cells=8)
    data = {"values": reference["data"], "noise": float(reference["sigma"])}
    model = subsurface.build(8, points=reference["targets"], tuned=tuned, **data)
    parameter = np.random.default_rng(0).normal(size=81)
    assert costs(model, parameter) == pytest.approx(costs(stock, parameter), rel=1e-9)


@needs_shared
@pytest.mark.parametrize(("cells", "seed"), [(4, 0), (7, 3)])
def test_the_wells_are_the_tutorials_on_every_mesh(cells, seed):
    targets = np.load(SHARED / "references/subsurface_32.npz")["targets"]
    assert subsurface.build(cells, seed=seed).points == pytest.approx(targets, abs=1e-14)


def test_simulated_data_have_half_a_percent_of_noise():
    model = subsurface.build(6)
    heads = model.predict(model.truth)
    assert np.std(model.values - heads) == pytest.approx(0.005 * heads.max(), rel=0.15)


@pytest.mark.parametrize("problem", ["subsurface", "elliptic"])
def test_a_job_builds_its_model_on_a_coarser_mesh_with_the_same_data(problem):
    arguments = parse([problem, "--cells", "8"], quiet=False)
    job = arguments.prepare(arguments)
    coarse = job.on_cells(4)
    assert coarse.prior.Vh.mesh().num_cells() < job.model.prior.Vh.mesh().num_cells()
    assert np.array_equal(coarse.misfit.d.get_local(), job.model.misfit.d.get_local())
    assert coarse.misfit.noise_variance == job.model.misfit.noise_variance


def test_the_command_samples_it(tmp_path):
    short = ["--particles", "16", "--max-evaluations", "200", "--output", str(tmp_path)]
    assert main(["subsurface", "--cells", "4", *short]) == 3
    assert json.loads((tmp_path / "summary.json").read_text("utf-8"))["n_observations"] == 300


def test_the_application_sets_it_beside_the_laplace_approximation(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "applications")
    monkeypatch.setattr(sys, "argv", ["subsurface.py", "--quick", "--output", str(tmp_path)])
    script = runpy.run_path(ROOT / "applications/subsurface.py")
    assert "| Laplace |" in (tmp_path / "quick/subsurface.md").read_text("utf-8")
    prior_variance = script["model"].prior.exact_variance()[script["by_vertex"]]
    assert 0 < script["variances"][1].mean() < prior_variance.mean()
