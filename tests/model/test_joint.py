"""Several array models on one parameter. Their posteriors are among the pairs."""

import numpy as np
import pytest
from support import LinearGaussian, errors, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

CASE = LinearGaussian(size=4, n_observations=150)


def reading(i, calls=None, prior=CASE.prior):
    def function(m):
        if calls is not None:
            calls.append(i)
        if m[0] > 50 + i:
            raise FloatingPointError
        return [CASE.matrix[i] @ m], lambda weights: weights[0] * CASE.matrix[i]

    return psvgd.forward_model(function, prior, [CASE.data[i]], CASE.noise)


def test_many_experiments_take_one_solve_each_and_add_up():
    calls, points = [], np.random.default_rng(0).normal(size=(2, 4))
    problem = as_problem(psvgd.joint(*(reading(i, calls) for i in range(150))))
    assert np.column_stack(problem.evaluate(points)) == pytest.approx(np.column_stack(CASE(points)))
    assert len(calls) == 2 * 150
    hessian = CASE.matrix.T @ CASE.matrix / CASE.noise**2
    assert problem.curvature(points[0], np.eye(4)) == pytest.approx(hessian, rel=1e-5)


@pytest.mark.parametrize("order", [(0, 20), (20, 0)])
def test_a_failure_in_any_experiment_loses_its_own_point_only(order):
    problem = as_problem(psvgd.joint(CASE.model, *map(reading, order)))
    values, gradients = problem.evaluate(np.outer([1, 60, 2], np.ones(4)))
    assert np.isnan(values).tolist() == np.isnan(gradients).any(axis=1).tolist() == [0, 1, 0]


def test_a_log_likelihood_joins_a_forward_model_under_the_firsts_prior():
    def rest(m):
        residuals = (CASE.data[1:] - CASE.matrix[1:] @ m) / CASE.noise
        return -residuals @ residuals / 2, residuals @ CASE.matrix[1:] / CASE.noise

    other = psvgd.ArrayModel(rest, psvgd.GaussianPrior(np.full(4, 9.0), 1e-4), n_observations=149)
    result = sample(psvgd.joint(reading(0), other), method="laplace")
    assert max(errors(result, CASE.mean, CASE.variance)) < 0.01


@pytest.mark.parametrize(
    ("models", "options", "complaint"),
    [
        ([], {}, "at least one model"),
        ([[reading(0), reading(1)]], {}, r"joint\(\*models\)"),
        ([reading(0), "wells.csv"], {}, "this str has no prior"),
        ([reading(0), LinearGaussian(size=5).model], {}, "experiment 1 has 5 entries, not 4"),
        ([reading(0), psvgd.bounded(reading(1), low=-9)], {}, "experiment 1 has bounds"),
        ([reading(0), reading(1)], {"noise": ["unknown"] * 3}, "3 entries, for 2"),
    ],
)
def test_bad_input_is_named(models, options, complaint):
    with pytest.raises(psvgd.InputError, match=complaint):
        sample(psvgd.joint(*models), **options)
