"""The two back ends give one posterior, and the manual's script runs."""

import re

import numpy as np
from fenicsx_support import HERE, hippylibx, run
from support import ROOT

import hippylib_psvgd as psvgd

hippylibx()


def test_the_same_discrete_problem_has_the_posterior_that_legacy_fenics_gave():
    """`python benchmarks/fenicsx_parity.py dolfin FILE` wrote the file."""
    import fenicsx_darcy
    from fenicsx_parity import differences, figures

    legacy = np.load(HERE / "darcy_on_dolfin.npz")
    found = figures(fenicsx_darcy.on_dolfinx(12), seed=1, tolerance=0.03)
    models, posteriors = differences(found, legacy)
    assert found["converged"]
    assert legacy["converged"]
    assert max(models.values()) < 1e-9
    assert max(posteriors.values()) < 3


def test_the_manuals_script_runs_under_mpirun(tmp_path):
    output = run(ROOT / "applications/fenicsx.py", ranks=2, cwd=tmp_path)
    pattern = r"permeability: (\S+), with a deviation of (\S+)\nthe truth: (\S+)"
    mean, deviation, truth = map(float, re.search(pattern, output).groups())
    assert "converged: True" in output
    assert abs(mean - truth) < 3 * deviation
    assert len(psvgd.load(tmp_path / "posterior.h5").mean) == 17**2
    assert (tmp_path / "mean.xdmf").exists()
    assert (tmp_path / "fenicsx_fields.png").exists()
