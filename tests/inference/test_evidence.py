"""The log evidence, against closed forms and quadrature."""

import hard_posteriors as hard
import hippylib as hp
import models
import numpy as np
import pytest
from scipy import stats
from support import LinearGaussian, Separable, residuals_at, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.problems import diffusion, linear, membrane


def assert_near(evidence, exact):
    assert abs(evidence.mean - exact) < min(0.1, 4 * evidence.error)


def by_quadrature(function):
    x = np.linspace(-9, 9, 200_001)
    likelihood = np.exp(np.nan_to_num(function(x)[0], nan=-1e9))
    return np.log(np.sum(likelihood * stats.norm.pdf(x)) * (x[1] - x[0]))


@pytest.mark.parametrize("method", ["auto", "dili"])
@pytest.mark.parametrize(
    ("function", "informed"),
    [
        (skewed, 6),
        (lambda x: (-50 * (x * x - 1.5) ** 2, -200 * (x * x - 1.5) * x), 1),
        (lambda x: (np.where(x > 1, -np.inf, -2 * (x - 1) ** 2), -4 * (x - 1)), 1),
    ],
    ids=["skewed", "two modes", "wall"],
)
def test_the_evidence_matches_quadrature(function, informed, method):
    result = sample(Separable(function, informed).model, method=method, tolerance=0.05)
    assert_near(result.log_evidence(0.03), informed * by_quadrature(function))


def test_two_errors_of_the_runs_own_estimate_cover_the_truth():
    model, exact = Separable(skewed, informed=6).model, 6 * by_quadrature(skewed)
    found = [sample(model, seed=seed, tolerance=0.1).log_evidence(10) for seed in range(20)]
    scores = np.array([(each.mean - exact) / each.error for each in found])
    assert np.mean(np.abs(scores) < 2) >= 0.85
    assert scores.std() > 0.5


def test_an_array_models_evidence_is_that_of_its_function_as_given():
    problem = LinearGaussian()
    spread = problem.matrix @ problem.prior_covariance @ problem.matrix.T + 0.01 * np.eye(6)
    exact = stats.multivariate_normal(problem.matrix @ problem.prior_mean, spread).logpdf(
        problem.data
    )
    evidence = sample(problem.model).log_evidence()
    assert_near(evidence, exact + 3 * np.log(2 * np.pi * 0.01))
    assert not evidence.normalised


def test_a_hippylib_models_evidence_is_the_density_of_its_data():
    model = linear.build(16)
    target = as_problem(model)
    centre = model.predict(model.prior.mean)
    matrix = (
        np.array([model.predict(target.space.wrap(target.prior.mean + e)) for e in np.eye(17)])
        - centre
    )
    spread = matrix.T @ target.prior.covariance(np.eye(17)) @ matrix + model.noise**2 * np.eye(
        len(centre)
    )
    evidence = sample(model).log_evidence()
    assert_near(evidence, stats.multivariate_normal(centre, spread).logpdf(model.values))
    assert evidence.normalised


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("spread", [1.0, 5.0])
def test_a_noise_level_for_each_well_gives_the_density_of_the_data_as_given(spread, robust):
    noise = 0.02 * np.geomspace(1, spread, 15)
    model = linear.build(8, noise=noise)
    if robust:
        model.misfit = StudentMisfit(model.misfit.B, model.misfit.d, model.misfit.noise_variance)
    law = stats.t(4, scale=noise) if robust else stats.norm(scale=noise)
    exact = law.logpdf(model.values - model.predict(model.prior.mean)).sum()
    assert log_density_at_prior_mean(model) == pytest.approx(exact)


def log_density_at_prior_mean(model):
    target = as_problem(model)
    return target.evaluate(target.prior.mean[None])[0][0] + target.noise.log_normaliser


def test_multiplicative_noise_is_normalised():
    model = models.multiplicative_misfit()
    predicted = (model.misfit.B * models.state_at(model.problem, model.prior, 0.0)).get_local()
    exact = stats.gamma(1000, scale=predicted / 1000).logpdf(model.misfit.d.get_local()).sum()
    assert log_density_at_prior_mean(model) == pytest.approx(exact)


def test_the_ready_made_array_problems_are_normalised(tmp_path):
    (tmp_path / "path.csv").write_text("t,value,noise\n0.2,0.3,0.1\n0.7,-0.4,0.5\n")
    exact = stats.norm(scale=[0.1, 0.5]).logpdf([0.3, -0.4]).sum()
    problem = diffusion.Diffusion(tmp_path / "path.csv")
    assert log_density_at_prior_mean(problem.model) == pytest.approx(exact)

    problem = membrane.Membrane(noise=0.2)
    exact = stats.norm(problem.predict(problem.model.prior.mean), 0.2).logpdf(problem.values).sum()
    assert log_density_at_prior_mean(problem.model) == pytest.approx(exact)


def test_a_student_misfit_is_normalised_too():
    model = models.plain()
    misfit = StudentMisfit(model.misfit.B, model.misfit.d, model.misfit.noise_variance, 3.0)
    gaussian, robust = map(as_problem, (model, hp.Model(model.problem, model.prior, misfit)))
    deviation = misfit.noise_variance**0.5
    exact = (
        stats.t(3, scale=deviation).logpdf(deviation * residuals_at(gaussian, np.zeros(25))).sum()
    )
    assert robust.evaluate(np.zeros((1, 25)))[0][0] + robust.noise.log_normaliser == pytest.approx(
        exact
    )


def test_a_refined_estimate_is_the_one_saved(tmp_path):
    result = sample(hard.array_model(*hard.banana()[:2]), tolerance=0.1)
    first, refined = result.log_evidence(10), result.log_evidence(0.001)
    result.save(tmp_path / "r.h5")
    assert refined.error < first.error
    assert psvgd.load(tmp_path / "r.h5").log_evidence() == refined


def test_a_model_that_was_changed_after_the_run_does_not_spoil_its_evidence():
    problem = Separable(skewed, informed=6)
    result = sample(problem.model, tolerance=0.1)
    first = result.log_evidence(0.02)
    problem.function = lambda x: [part / 4 for part in skewed(x)]
    assert result.log_evidence(0.001) == first
    assert_near(result.log_evidence(0.001), 6 * by_quadrature(skewed))


def test_particles_alone_give_no_evidence():
    with pytest.raises(psvgd.InputError, match="no evidence"):
        sample(LinearGaussian().model, method="transport").log_evidence()
