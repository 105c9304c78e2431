"""The draws as ArviZ sees them. These tests hold for ArviZ 0 and 1."""

import arviz
import numpy as np
import pytest
from support import LinearGaussian, Separable, sample, skewed

import hippylib_psvgd as psvgd

PROBLEM = LinearGaussian()


def test_arviz_summarises_the_draws():
    table = arviz.summary(sample(PROBLEM.model).to_arviz([4, 1]))
    assert np.allclose(table["mean"].astype(float), PROBLEM.mean[[4, 1]], atol=0.15)
    assert np.allclose(table["sd"].astype(float), np.sqrt(PROBLEM.variance[[4, 1]]), rtol=0.15)


@pytest.mark.parametrize("n_particles", [64, 37])
def test_arviz_agrees_that_many_short_chains_have_converged(n_particles):
    result = sample(Separable(skewed).model, n_particles=n_particles, tolerance=0.05)
    assert result.converged
    assert float(arviz.rhat(result.to_arviz())["parameter"].max()) < 1.05


def test_factors_and_quantities_stand_beside_their_own_draws():
    quantities = {"total": np.sum, "parameter": lambda x: x[:2], "in/out": lambda x: x[3]}
    result = sample(PROBLEM.model, noise="unknown", quantities=quantities, tolerance=0.05)
    found = result.to_arviz().posterior
    parameter = found["parameter"].values
    assert found["total"].values == pytest.approx(parameter.sum(axis=2), abs=1e-4)
    assert found["parameter_"].values == pytest.approx(parameter[..., :2], abs=1e-5)
    assert found["in_out"].values == pytest.approx(parameter[..., 3], abs=1e-5)
    noise = result.hyperparameters["noise"]
    assert np.sort(found["noise"].values, axis=None) == pytest.approx(np.sort(noise.values))


def test_a_mask_picks_entries_and_other_indices_are_refused():
    result = sample(PROBLEM.model)
    assert result.to_arviz(np.arange(30) == 7).posterior["dof"].values.tolist() == [7]
    for indices in ([True, False], [0.5], [30], [-1], [[1]], ["a"]):
        with pytest.raises(psvgd.InputError, match="from 0 to 29, or a mask"):
            result.to_arviz(indices)
