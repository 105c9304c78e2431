"""A forward map with data and noise, against closed forms and quadrature."""

import numpy as np
import pytest
from scipy import stats
from support import LinearGaussian, Separable, errors, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

STANDARD = psvgd.GaussianPrior(np.zeros(3), 1.0)


def linear(problem, noise=None, kind=float):
    matrix = problem.matrix.astype(kind)

    def function(m):
        def pullback(weights):  # As JAX's, it insists on its own precision and returns a tuple.
            assert weights.dtype == kind
            return (weights @ matrix,)

        return matrix @ m.astype(kind), pullback

    return psvgd.forward_model(function, problem.prior, problem.data, noise or problem.noise)


def growth(m):
    return np.exp(m[:2]), lambda weights: np.r_[weights * np.exp(m[:2]), 0.0]


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_a_linear_map_has_its_posterior_and_its_evidence(method, kind):
    problem = LinearGaussian()
    result = sample(linear(problem, kind=kind), method=method)
    spread = (
        problem.matrix @ problem.prior_covariance @ problem.matrix.T + problem.noise** 2 * np.eye(6)
    )
    exact = stats.multivariate_normal(problem.matrix @ problem.prior_mean, spread).logpdf(
        problem.data
    )
    assert result.converged
    assert result.n_hessian_actions > 0
    assert max(errors(result, problem.mean, problem.variance)) < 0.005
    assert result.log_evidence().normalised
    assert result.log_evidence().mean == pytest.approx(exact, abs=0.02)


def test_its_actions_are_gauss_newtons_also_under_a_prior_that_is_not_gaussian():
    model = psvgd.forward_model(growth, psvgd.UniformPrior(0, 2, 3), [9.0, 0.1], [0.5, 0.25])
    point = np.array([0.3, -1.0, 0.5])
    slopes = (np.exp(2 * stats.norm.cdf(point)) * 2 * stats.norm.pdf(point))[:2] / [0.5, 0.25]
    actions = as_problem(model).curvature(point, np.eye(3))
    assert actions == pytest.approx(np.diag(np.r_[slopes**2, 0.0]), rel=1e-4)


def test_a_coarse_map_is_corrected_to_the_models_posterior():
    def rough(m):
        predictions, pullback = growth(m)
        return 0.97 * predictions + 0.3 * m[
            :2
        ] - 2, lambda w: 0.97 * pullback(w) + np.r_[0.3 * w, 0]

    problem = Separable(skewed, informed=2, size=3)
    fine, coarse = (psvgd.forward_model(each, STANDARD, [1, 1], 0.6) for each in (growth, rough))
    result = sample(fine, coarse=coarse, tolerance=0.04)
    assert result.converged
    assert result.summary()["weight_variance"] < 0.01
    assert max(errors(result, problem.mean, problem.variance)) < 0.1


def test_the_worst_observation_is_named_and_the_noise_can_be_inferred():
    problem = LinearGaussian(size=4, n_observations=60)
    inferred = sample(linear(problem, noise=0.02), noise="unknown", tolerance=0.05)
    assert inferred.hyperparameters["noise"].mean == pytest.approx(5, rel=0.25)
    problem.data[17] += 2.0
    assert sample(linear(problem)).fit.worst[0] == (17, pytest.approx(19, abs=3))


def test_data_keep_their_shape_and_a_failure_is_quoted():
    def function(m):
        return np.outer(m, [1, np.nan if m[0] > 1 else 2]), lambda weights: weights @ [1, 2]

    result = sample(psvgd.forward_model(function, STANDARD, np.ones((3, 2)), [1, 2]), tolerance=0.1)
    assert result.mean[1:] == pytest.approx(0.5, abs=0.1)
    assert "a prediction is not finite" in result.summary()["problems"][0]


@pytest.mark.parametrize(
    ("function", "data", "noise", "complaint"),
    [
        (growth, [1, np.nan], 1, "Leave out the readings"),
        (growth, np.ma.masked_array([1, 2], [0, 1]), 1, "masked"),
        (growth, [1, 1], [1, 1, 1], "one for each observation"),
        (growth, [1, 1], 0, "positive"),
        (growth, [1, 1, 1], 1, r"predictions is \(2,\), and must be \(3,\)"),
        (lambda m: m[:2], [1, 1], 1, "predictions, pullback"),
        (lambda m: (m[:2] * 1j, np.copy), [1, 1], 1, "complex"),
        (lambda m: (m[:2], np.copy), [1, 1], 1, r"gradient is \(2,\), and must be \(3,\)"),
    ],
)
def test_bad_input_is_named(function, data, noise, complaint):
    with pytest.raises(psvgd.InputError, match=complaint):
        sample(psvgd.forward_model(function, STANDARD, data, noise))
