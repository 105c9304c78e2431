"""Wrong Hessian actions give way to differences of gradients, and Gauss-Newton ones are kept."""

import numpy as np
import pytest
from support import LinearGaussian, sample

import hippylib_psvgd as psvgd

SEEDS = range(4)
STOOD_IN = "differences of gradients stand in"


def damaged(hessian, fault):
    size = len(hessian)
    direction = np.cos(np.arange(size) ** 2) / np.sqrt(size / 2)
    stretch = np.eye(size) + 0.2 * np.outer(direction, direction)
    inside = np.arange(size) < size - 1
    return {
        "3% too large": 1.03 * hessian,
        "30% too small": 0.7 * hessian,
        "in one direction": stretch @ hessian @ stretch,
        "blind to one entry": hessian * np.outer(inside, inside),
        "curved where no datum is": hessian + 0.5 * np.outer(direction, direction),
        "not symmetric": hessian + 0.2 * np.triu(hessian, 1),
    }[fault]


def laplace(function, prior, action, seed):
    model = psvgd.ArrayModel(function, prior, hessian_action=action)
    return sample(model, method="laplace", seed=seed)


@pytest.mark.parametrize(
    "fault",
    [
        "3% too large",
        "30% too small",
        "in one direction",
        "blind to one entry",
        "curved where no datum is",
        "not symmetric",
    ],
)
def test_a_linear_models_laplace_approximation_is_exact_whatever_its_actions(fault):
    for seed in SEEDS:
        problem = LinearGaussian(seed=seed)
        hessian = damaged(problem.matrix.T @ problem.matrix / problem.noise**2, fault)
        result = laplace(problem, problem.prior, lambda _, v, h=hessian: h @ v, seed)
        assert result.variance == pytest.approx(problem.variance, rel=1e-4)
        assert result.converged
        assert STOOD_IN in result.summary()["path"]


class Curved:
    """Readings of A x + (B x)² / 5, with noise."""

    def __init__(self, seed, noise=0.05):
        random = np.random.default_rng(seed)
        self.a, self.b = random.normal(size=(2, 40, 5)) / np.sqrt(5)
        self.prior, self.noise = psvgd.GaussianPrior(np.zeros(5), 1.0), noise
        self.data = self.predict(0.5 * random.normal(size=5)) + noise * random.normal(size=40)

    def predict(self, x):
        return self.a @ x + (self.b @ x) ** 2 / 5

    def __call__(self, x):
        residuals = (self.predict(x) - self.data) / self.noise
        return -residuals @ residuals / 2, -residuals @ self.jacobian(x)

    def jacobian(self, x):
        return (self.a + 0.4 * (self.b @ x)[:, None] * self.b) / self.noise

    def gauss_newton(self, x):
        return self.jacobian(x).T @ self.jacobian(x)

    def hessian(self, x):
        weights = 0.4 * (self.predict(x) - self.data) / self.noise**2
        return self.gauss_newton(x) + self.b.T @ (weights[:, None] * self.b)


def variance(hessian):
    return np.diag(np.linalg.inv(np.eye(len(hessian)) + hessian))


@pytest.mark.parametrize("noise", [0.05, 0.5])
def test_the_gauss_newton_actions_of_a_curved_model_are_kept(noise):
    for seed in SEEDS:
        model = Curved(seed, noise)
        result = laplace(model, model.prior, lambda x, v, m=model: m.gauss_newton(x) @ v, seed)
        assert STOOD_IN not in result.summary()["path"]
        assert result.variance == pytest.approx(variance(model.gauss_newton(result.map_point)))


@pytest.mark.parametrize("fault", ["30% too small", "blind to one entry"])
def test_a_curved_model_with_wrong_actions_gets_the_variance_of_its_true_hessian(fault):
    for seed in SEEDS:
        model = Curved(seed)

        def action(x, v, model=model):
            return damaged(model.gauss_newton(x), fault) @ v

        result = laplace(model, model.prior, action, seed)
        assert result.variance == pytest.approx(variance(model.hessian(result.map_point)), rel=1e-3)


def test_right_actions_are_kept_beside_gradients_that_are_too_noisy_for_differences():
    problem = LinearGaussian()
    hessian = problem.matrix.T @ problem.matrix / problem.noise**2
    for seed in SEEDS:
        result = laplace(
            lambda x: problem(x.astype(np.float32)), problem.prior, lambda _, v: hessian @ v, seed
        )
        assert STOOD_IN not in result.summary()["path"]
        assert result.variance == pytest.approx(problem.variance, rel=1e-4)
