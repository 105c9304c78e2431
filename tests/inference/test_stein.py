"""pSVGD's default kernel, and the run that it begins."""

import hard_posteriors as hard
import numpy as np
import pytest
from support import LinearGaussian, Separable, errors, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.stein.polynomial import affine_stein_step


def stein_rows(result):
    return [row for row in result.history if row["phase"].endswith(("psvgd", "transport"))]


def test_one_affine_step_takes_any_particles_to_a_gaussian():
    random = np.random.default_rng(0)
    y = random.exponential(size=(40, 5))
    y = np.linalg.qr(y - y.mean(axis=0))[0] * np.sqrt(len(y))
    root, mean = random.normal(size=(5, 5)) * 30, random.normal(size=5)
    precision = root @ root.T + np.eye(5)
    shift, linear = affine_stein_step(y, (mean - y) @ precision)
    moved = shift + y @ linear
    assert moved.mean(axis=0) == pytest.approx(mean)
    assert np.cov(moved.T, bias=True) @ precision == pytest.approx(np.eye(5), abs=1e-7)


@pytest.mark.parametrize("noise", [0.1, 1e-3])
def test_a_gaussian_takes_a_few_iterations_however_sharp_its_data(noise):
    problem = LinearGaussian(noise=noise)
    exact = np.diag(problem.matrix @ problem.covariance @ problem.matrix.T)
    for seed in range(3):
        result = sample(problem.model, method="psvgd", seed=seed)
        assert result.converged
        assert len(stein_rows(result)) <= 3
        assert result.summary()["traffic"]["batches of solves"] <= 30
        assert max(errors(result, problem.mean, problem.variance)) < 0.005
        predicted = result.expectation(lambda x: problem.matrix @ x)
        assert np.linalg.norm(predicted.variance - exact) < 0.01 * np.linalg.norm(exact)


def test_the_map_follows_a_curved_ridge():
    f, dimension, exact = hard.banana()
    for seed in range(3):
        result = sample(hard.array_model(f, dimension), method="transport", seed=seed)
        assert result.variance[1] == pytest.approx(exact["variance", 1], rel=0.25)


@pytest.mark.parametrize("name", ["banana", "two_modes", "narrow_mode", "wall", "heavy_tails"])
def test_psvgd_is_right_where_its_map_is_not(name):
    f, dimension, exact = hard.CASES[name]()
    for seed in range(2):
        result = sample(hard.array_model(f, dimension), method="psvgd", seed=seed)
        assert result.converged
        for (moment, i), right in exact.items():
            miss = abs(getattr(result, moment)[i] - right)
            assert miss < 4 * getattr(result, f"{moment}_error")[i]


def test_the_transports_errors_show_its_bias():
    problem = Separable(skewed, informed=4, size=4)
    for seed in range(4):
        result = sample(problem.model, method="transport", seed=seed)
        assert not result.converged
        miss = errors(result, problem.mean, problem.variance)[1]
        assert 0.02 < miss < 3 * result.diagnostics.variance_error


def test_the_transports_weights_remove_a_mild_bias():
    def logistic(x):
        return -np.logaddexp(0, 2 * x), -2 / (1 + np.exp(-2 * x))

    problem = Separable(logistic, informed=4, size=4)
    results = (sample(problem.model, method="transport", seed=seed) for seed in range(8))
    assert np.mean([max(errors(each, problem.mean, problem.variance)) for each in results]) < 0.012


def test_psvgd_follows_quantities_on_a_coarse_level():
    fine = Separable(skewed, informed=2, size=4)
    coarse = Separable(lambda x: [part / 1.2 for part in skewed(x)], informed=2, size=4)
    result = sample(fine.model, method="psvgd", coarse=coarse.model, quantities={"sum": np.sum})
    assert result.converged
    assert stein_rows(result)[0]["phase"] == "coarse psvgd"
    assert result.n_evaluations < result.n_coarse_evaluations
    assert max(errors(result, fine.mean, fine.variance)) < 0.06
    found = result.quantities["sum"]
    assert abs(found.mean - fine.mean.sum()) < 4 * found.error < 0.4


def test_psvgd_infers_an_unknown_noise_as_the_default_does():
    model = LinearGaussian(size=5, n_observations=40, stated_noise=0.2).model
    ours, theirs = (
        sample(model, method=method, noise="unknown", tolerance=0.05).hyperparameters["noise"]
        for method in ("psvgd", "auto")
    )
    assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.error, theirs.error) < 0.05


def test_max_iterations_ends_a_run_that_has_not_settled():
    result = sample(Separable(skewed, informed=4).model, method="psvgd", max_iterations=2)
    assert len(result.history) == 2
    assert "ended before they had settled" in result.warnings[0]


def test_a_checkpoint_keeps_to_the_kernel_that_it_began_with(tmp_path):
    model, paper = LinearGaussian().model, {"kernel": psvgd.gaussian_kernel}
    options = {"method": "psvgd", "n_particles": 16, "max_iterations": 10}
    whole = sample(model, **options, **paper)
    sample(model, checkpoint=tmp_path / "paper", max_evaluations=100, **options, **paper)
    resumed = sample(model, checkpoint=tmp_path / "paper", **options)
    assert resumed.mean == pytest.approx(whole.mean)
    sample(model, checkpoint=tmp_path / "default", max_evaluations=100, **options)
    with pytest.raises(psvgd.InputError, match="the kernel differs"):
        sample(model, checkpoint=tmp_path / "default", **options, **paper)
