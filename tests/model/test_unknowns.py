"""Unknown noise, prior scale and correlation length, against quadrature and closed forms."""

import dataclasses
import json
import lzma

import dolfin as dl
import h5py
import hippylib as hp
import models
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hierarchical import DEFAULTS, Blurred, Ridge, means_given, misses, quadrature, with_unknowns
from hippylib import PARAMETER, STATE
from scipy.special import gammaln
from support import ROOT, errors, residuals_at, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.factors import scipy_matrix
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.model.hyperparameters.unknowns import hierarchy_of, noise_factors
from hippylib_psvgd.model.noise_factor import NoiseFactor
from hippylib_psvgd.run.starts import starting_points
from hippylib_psvgd.storage.layouts import FORMAT_VERSION

UNKNOWN = "unknown"
NARROW = scipy.stats.lognorm(0.5)
EVERYTHING = dict.fromkeys(DEFAULTS, UNKNOWN)


def prior_draws(target, n=2):
    return target.prior.draw([np.random.default_rng(i) for i in range(n)])


def gaussian_factor(prior, n):
    return NoiseFactor(prior, n, lambda logs: -n * logs)


def with_integrated_noise(problem):
    everywhere = np.ones(len(problem.noise), bool)
    noise = problem.noise.with_factor("noise", DEFAULTS["noise"], everywhere)
    return dataclasses.replace(problem, noise=noise)


def slope_error(target):
    offset, step = prior_draws(target)
    point = target.prior.mean + 0.7 * offset
    ahead, behind = target.evaluate(point + np.outer([1e-5, -1e-5], step))[0]
    return abs((ahead - behind) / 2e-5 / (target.evaluate(point[None])[1][0] @ step) - 1)


def prior_ratio(target, points):
    """Return the log-density of the factors' default priors, less the target's own."""
    values = hierarchy_of(target).values
    found, ahead = values(points), values(points + 1.0)
    ratio = -scipy.stats.norm.logpdf(points[:, -len(found) :]).sum(axis=1)
    for name, each in found.items():
        ratio += DEFAULTS[name].logpdf(each) + np.log(each * np.log(ahead[name] / each))
    return ratio


def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize("n", [1, 300, 20_000])
@pytest.mark.parametrize("true_factor", [0.01, 1.0, 100.0])
def test_a_conjugate_prior_on_the_noise_gives_students_likelihood(n, true_factor):
    # 1/s² has a gamma distribution of shape 2 and rate 1/100.
    factor = gaussian_factor(scipy.stats.gengamma(2, -2, scale=0.1), n)
    misfit, shape = n / 2 * true_factor**2, 2 + n / 2
    log_likelihood = gammaln(shape) + 2 * np.log(0.01) - shape * np.log(0.01 + misfit)
    law = factor.law(misfit)
    assert law.log_likelihood == pytest.approx(log_likelihood)
    assert law.probabilities @ law.factors**-2 == pytest.approx(shape / (0.01 + misfit))
    assert factor.misfits_at(np.array([log_likelihood]))[0] == pytest.approx(misfit, rel=1e-5)


@pytest.mark.parametrize(
    "prior",
    [scipy.stats.uniform(0.5, 1.5), scipy.stats.halfnorm(), scipy.stats.norm(1, 0.1)],
    ids=["bounded", "light-tailed", "narrow"],
)
@pytest.mark.parametrize("true_factor", [0.1, 1.0, 10.0])
def test_the_noise_given_the_misfit_is_right_also_where_its_prior_disagrees(prior, true_factor):
    misfit, low, high = 25 * true_factor**2, *np.clip(prior.support(), 0.01, 20)
    s = np.linspace(low, high, 200_001)
    log_density = prior.logpdf(s) - 50 * np.log(s) - misfit / s**2
    density = np.exp(log_density - log_density.max())
    density /= scipy.integrate.simpson(density, x=s)
    mean = scipy.integrate.simpson(density * s, x=s)
    deviation = scipy.integrate.simpson(density * (s - mean) ** 2, x=s) ** 0.5
    law, stream = gaussian_factor(prior, 50).law(misfit), random()
    means, variances, draws = np.transpose([law.figures(stream) for _ in range(400)])
    assert means[0] == pytest.approx(mean, abs=1e-3 * deviation)
    assert variances[0] == pytest.approx(deviation**2, rel=1e-3)
    assert draws.mean() == pytest.approx(mean, abs=0.2 * deviation)
    assert draws.std() == pytest.approx(deviation, rel=0.25)


def assert_matches(result, exact):
    means, variances = misses(result, exact)
    evidence = result.log_evidence()
    assert result.converged
    assert means.max() < 0.05
    assert variances.max() < 0.1
    assert abs(evidence.mean - exact["log_evidence"]) < min(0.1, 4 * evidence.error)


@pytest.mark.parametrize(
    ("problem", "unknowns"),
    [
        ({"n": 60, "stated": 0.1}, {"noise": UNKNOWN}),
        ({"n": 60, "stated": 10.0}, {"noise": UNKNOWN}),
        ({"n": 5}, {"noise": scipy.stats.lognorm(1.0)}),
        ({"hessian": False}, {"prior_scale": UNKNOWN}),
        ({"stated": 10}, {"noise": UNKNOWN, "prior_scale": scipy.stats.lognorm(0.4)}),
    ],
)
def test_the_factors_the_parameter_and_the_evidence_match_quadrature(problem, unknowns):
    problem = Blurred(**problem)
    result = sample(problem.model, **unknowns)
    assert_matches(result, problem.exact(**unknowns))
    assert result.fit.ok
    assert len(result.particles[0]) == 40


@pytest.mark.parametrize("seed", range(2))
def test_a_ridge_of_unknown_scale_is_within_its_errors(seed):
    ridge, norm = Ridge(), np.linalg.norm
    result = sample(ridge.model, prior_scale=UNKNOWN, tolerance=0.025, seed=seed)
    mean, variance = ridge.exact(DEFAULTS["prior_scale"])
    assert result.converged
    assert norm(result.mean - mean) < 3 * norm(result.mean_error)
    assert norm(result.variance - variance) < 3 * norm(result.variance_error)


def test_a_scale_that_no_datum_touches_adds_no_noise_to_the_variance():
    prior = psvgd.GaussianPrior(np.zeros(20), 1.0)
    model = psvgd.ArrayModel(lambda x: (np.zeros(len(x)), 0 * x), prior, batched=True)
    result = sample(model, prior_scale=UNKNOWN, max_evaluations=3000)
    assert result.variance == pytest.approx(DEFAULTS["prior_scale"].moment(2), rel=0.005)


def test_a_result_with_unknown_factors_opens_on_the_plain_model(tmp_path):
    model = models.plain()
    result = sample(model, noise=UNKNOWN, prior_scale=UNKNOWN, tolerance=0.1)
    result.save(tmp_path / "r.h5")
    again = psvgd.load(tmp_path / "r.h5", model)
    assert np.array_equal(again.quantile(0.9)[:], result.quantile(0.9)[:])
    assert again.hyperparameters["noise"].quantile(0.5) == result.hyperparameters["noise"].quantile(
        0.5
    )
    assert again.log_evidence() == result.log_evidence(tolerance=10)
    with pytest.raises(psvgd.InputError, match="no Gaussian approximation"):
        again.to_gaussian()


def test_a_checkpoint_goes_on_under_the_same_unknowns_only(tmp_path):
    problem, options = Blurred(), {"checkpoint": tmp_path / "run.ckpt"}
    assert not sample(problem.model, prior_scale=UNKNOWN, max_evaluations=900, **options).converged
    with pytest.raises(psvgd.InputError, match="another run"):
        sample(problem.model, prior_scale=scipy.stats.lognorm(0.3), **options)
    result = sample(problem.model, prior_scale=UNKNOWN, **options)
    assert_matches(result, problem.exact(prior_scale=UNKNOWN))


def counted(problem):
    """Return the problem's model, and the list of the calls that it gets."""
    calls = []

    def log_likelihood(x):
        calls.append("solve")
        return problem(x)

    def action(_, v):
        calls.append("action")
        return problem.matrix @ v @ problem.matrix

    options = {"n_observations": len(problem.data), "hessian_action": action}
    return psvgd.ArrayModel(log_likelihood, problem.model.prior, **options), calls


@pytest.mark.parametrize(("name", "n"), [("noise", 60), ("noise", 5), ("prior_scale", 30)])
def test_a_checkpoint_holds_its_coordinates_so_that_a_resume_does_not_linearise(name, n, tmp_path):
    model, calls = counted(Blurred(size=4, n=n))
    options = {"checkpoint": tmp_path / "run.ckpt", "max_evaluations": 600, name: NARROW}
    first = sample(model, **options)
    calls.clear()
    again = sample(model, **options)
    assert "action" not in calls
    assert len(calls) <= 2 + 2 * len(first.particles) + 8  # Those that compare it with the model.
    assert np.array_equal(again.mean, first.mean)
    assert again.hyperparameters[name].mean == first.hyperparameters[name].mean


@pytest.mark.parametrize(
    ("problem", "unknowns", "complaint"),
    [
        ({}, {"prior_scale": NARROW}, "factors were noise, and are now prior_scale"),
        ({"size": 5}, {"noise": NARROW}, "had 4 parameters"),
        ({"stated": 1.1}, {"noise": NARROW}, "likelihood"),
        ({}, {"noise": scipy.stats.gamma(0.001, scale=1000)}, "likelihood"),
        ({}, {}, "number of parameters"),
    ],
)
def test_stored_coordinates_serve_no_other_run(problem, unknowns, complaint, tmp_path):
    options = {"checkpoint": tmp_path / "run.ckpt", "max_evaluations": 200}
    sample(Blurred(size=4, n=5).model, noise=NARROW, **options)
    with pytest.raises(psvgd.InputError, match=f"another run.*{complaint}"):
        sample(Blurred(**{"size": 4, "n": 5} | problem).model, **unknowns, **options)


def released(name, folder, version=2):
    """Copy a released checkpoint, which max_evaluations cut short."""
    (source,) = ROOT.glob(f"tests/released/unknown-factors/v{version}-{name}.ckpt*")
    copy, contents = folder / "run.ckpt", source.read_bytes()
    copy.write_bytes(lzma.decompress(contents) if source.suffix == ".xz" else contents)
    return copy


def resumed(model, path, **options):
    """Resume a checkpoint of format 2; check that it goes on with its sums, and is migrated."""

    def stored():
        with h5py.File(path) as file:
            sums = file["state/last/chains/sums"]
            sweeps = sums["n_sweeps"][()]
            return file.attrs["format_version"], json.loads(file["history"][()]), int(sweeps)

    before = stored()
    result, after = sample(model, checkpoint=path, **options), stored()
    assert (before[0], after[0]) == (2, FORMAT_VERSION)
    assert after[1][: len(before[1])] == before[1]
    phases = [each["phase"] for each in after[1][len(before[1]) :]]
    assert after[2] == before[2] + phases.count("sampling") > before[2]
    assert list(path.parent.iterdir()) == [path]
    assert np.array_equal(sample(model, checkpoint=path, **options).mean[:], result.mean[:])
    return result


@pytest.mark.parametrize(("name", "n"), [("noise", 60), ("noise", 5), ("prior_scale", 30)])
def test_a_checkpoint_of_format_2_goes_on_to_the_right_answer(name, n, tmp_path):
    problem, path = Blurred(size=4, n=n), released(f"{name}-{n}", tmp_path)
    with pytest.raises(psvgd.InputError, match="another run: the likelihood"):
        sample(Blurred(size=4, n=n, stated=1.01).model, checkpoint=path, **{name: NARROW})
    result = resumed(problem.model, path, tolerance=0.03, **{name: NARROW})
    assert result.converged
    assert misses(result, problem.exact(**{name: NARROW})).max() < 0.1


@pytest.mark.parametrize(("name", "n"), [("noise", 60), ("prior_scale", 30)])
def test_a_checkpoint_of_format_3_goes_on_to_the_right_answer(name, n, tmp_path, capsys):
    problem, path = Blurred(size=4, n=n), released(f"{name}-{n}", tmp_path, version=3)
    result = psvgd.sample(problem.model, checkpoint=path, tolerance=0.03, **{name: NARROW})
    assert "resuming" in capsys.readouterr().err
    assert result.converged
    assert misses(result, problem.exact(**{name: NARROW})).max() < 0.1


def test_a_checkpoint_of_format_2_with_a_vague_prior_goes_on_to_the_right_evidence(tmp_path):
    problem, noise = Blurred(size=4, n=60), scipy.stats.gamma(0.1, scale=10)
    result = resumed(
        problem.model, released("vague-noise", tmp_path), noise=noise, max_evaluations=700
    )
    exact = problem.exact(noise=noise)
    assert misses(result, exact)[0].max() < 0.1
    assert result.log_evidence(tolerance=0.01).mean == pytest.approx(
        exact["log_evidence"], abs=0.04
    )


def test_a_checkpoint_of_format_2_with_an_unknown_length_goes_on_to_the_right_answer(tmp_path):
    model, unknowns = source_model("Robin"), {"correlation_length": scipy.stats.loguniform(0.3, 3)}
    result = resumed(model, released("length", tmp_path), max_evaluations=1500, **unknowns)

    def covariance(length):
        prior = elliptic_prior("Robin", model.prior.Vh, length)
        return np.linalg.inv(models.dense(prior.R.mult, prior.mean))

    means, variances = misses(result, quadrature(*linear_parts(model), covariance, unknowns))
    assert means.max() < 0.15
    assert variances[-1] < 0.15


@pytest.mark.parametrize(
    ("name", "scale"), [("noises", None), ("noises-scale", scipy.stats.lognorm(0.3))]
)
def test_a_checkpoint_of_format_2_with_a_list_of_noises_agrees_with_a_new_run(
    name, scale, tmp_path
):
    model = models.time_dependent()
    options = {"noise": [NARROW, None, NARROW], "prior_scale": scale, "max_evaluations": 1800}
    result = resumed(model, released(name, tmp_path), **options)
    new = sample(model, **options, n_particles=16, seed=1)
    assert max(errors(result, new.mean[:], new.variance[:])) < 0.15


@pytest.mark.parametrize("budget", [40, 100, 500])
@pytest.mark.parametrize(
    ("n", "unknowns"), [(60, {"noise": UNKNOWN}), (30, {"noise": UNKNOWN, "prior_scale": UNKNOWN})]
)
def test_every_solve_for_the_factors_is_counted_and_within_the_budget(n, unknowns, budget):
    model, calls = counted(Blurred(n=n, stated=0.01))
    if budget < 500:
        with pytest.raises(psvgd.InputError, match="too few"):
            sample(model, max_evaluations=budget, **unknowns)
        assert len(calls) <= budget
    else:
        result = sample(model, max_evaluations=budget, **unknowns)
        assert len(calls) <= result.n_evaluations <= budget
        assert calls.count("action") == result.summary()["n_hessian_actions"]


def counting_forward_solves(model, monkeypatch):
    """The class is patched, since a problem with a method of its own is not accelerated."""
    kind, calls = type(model.problem), []
    solve = kind.solveFwd

    def counted_solve(self, state, x):
        calls.append(x[PARAMETER].get_local())
        return solve(self, state, x)

    monkeypatch.setattr(kind, "solveFwd", counted_solve)
    return calls


def test_the_curvature_under_an_unknown_noise_takes_the_one_solve_that_is_charged(monkeypatch):
    model = models.plain()
    target = with_integrated_noise(as_problem(model, accelerate=False))
    calls, steps = counting_forward_solves(model, monkeypatch), np.eye(25)
    for block in (steps[:2], steps[2:4]):
        assert np.isfinite(target.curvature(np.zeros(25), block)).all()
    assert len(calls) == 1


def test_a_list_of_noises_has_its_accelerated_solves_checked_once(monkeypatch):
    model = models.time_dependent()
    calls = counting_forward_solves(model, monkeypatch)
    as_problem(model)
    once = len(calls)
    assert with_unknowns(model, noise=[UNKNOWN, None, UNKNOWN]).forward.acceleration.descriptions
    assert len(calls) == 2 * once > 0


VAGUE = {
    "gamma": scipy.stats.gamma(0.001, scale=1000),
    "gamma whose median underflows": scipy.stats.gamma(1e-5, scale=1e5),
    "inverse gamma on the variance": scipy.stats.gengamma(0.001, -2, scale=0.001**0.5),
}


@pytest.mark.parametrize(
    ("name", "problem", "prior"),
    [
        *(("noise", {"size": 4, "n": 60, "stated": 0.1}, prior) for prior in VAGUE),
        ("noise", {"size": 4, "n": 10, "stated": 0.1}, "gamma"),
        ("prior_scale", {"size": 10}, "gamma"),
    ],
)
def test_a_vague_prior_on_a_factor_gives_the_posterior_by_quadrature(name, problem, prior):
    problem, unknowns = Blurred(**problem), {name: VAGUE[prior]}
    result, exact = sample(problem.model, tolerance=0.05, **unknowns), problem.exact(**unknowns)
    assert result.converged
    assert misses(result, exact)[0].max() < 0.1
    assert result.log_evidence().mean == pytest.approx(exact["log_evidence"], abs=0.2)


@pytest.mark.parametrize(
    ("name", "problem"), [("noise", {"n": 5}), ("prior_scale", {"noise": 10.0, "scale": 0.0})]
)
def test_a_vague_prior_that_leaves_a_factor_at_zero_is_named(name, problem):
    with pytest.raises(psvgd.InputError, match=f"cannot tell the factor {name} from zero"):
        sample(Blurred(**problem).model, **{name: VAGUE["gamma"]})


@pytest.mark.parametrize(("n", "is_a_coordinate"), [(5, True), (60, False)])
def test_a_start_works_however_the_unknown_noise_is_sampled(n, is_a_coordinate):
    problem, noise = Blurred(size=4, n=n), scipy.stats.lognorm(0.5)
    assert bool(hierarchy_of(with_unknowns(problem.model, noise=noise))) == is_a_coordinate
    earlier, seen = sample(problem.model), []
    result = sample(problem.model, noise=noise, start=earlier, tolerance=0.05)
    assert result.converged
    assert misses(result, problem.exact(noise=noise)).max() < 0.15

    def watched(x):
        seen.append(x[0])
        return problem(x)

    # Far from the prior's mean, a start shows in the points that are solved.
    model = psvgd.ArrayModel(watched, problem.model.prior, n_observations=n)
    far = sample(psvgd.ArrayModel(lambda x: (0.0, 0 * x), psvgd.GaussianPrior(np.full(4, 50.0), 1)))
    sample(model, noise=noise, start=far, n_particles=16, max_evaluations=300)
    assert np.sum(np.array(seen) > 10) >= 16


def test_a_bounded_parameter_starts_from_a_run_whose_noise_was_a_coordinate():
    def log_likelihood(x):
        return -50 * np.sum((x - 0.3) ** 2), -100 * (x - 0.3)

    model = psvgd.ArrayModel(log_likelihood, psvgd.UniformPrior(0, 1, 3), n_observations=3)
    earlier = sample(model, noise=scipy.stats.lognorm(0.2), n_particles=16, max_evaluations=300)
    posterior = Posterior(as_problem(model), None)
    points = posterior.in_user_variables(starting_points(posterior, 16, earlier))
    assert points == pytest.approx(np.array(earlier.particles))


def test_to_gaussian_works_where_the_noise_is_a_coordinate():
    model, noise = source_model("Robin"), scipy.stats.lognorm(0.02)
    assert hierarchy_of(with_unknowns(model, noise=noise))
    gaussian = sample(model, noise=noise, tolerance=0.05).to_gaussian()
    matrix, precision = linear_parts(model)[0], models.dense(model.prior.R.mult, model.prior.mean)
    found = models.dense(gaussian.Hlr.mult, model.prior.mean)
    ratios = np.linalg.eigvals(np.linalg.solve(precision + matrix.T @ matrix, found))
    assert np.abs(np.log(ratios)).max() < 0.2


def test_the_noise_of_several_misfits_is_inferred_within_the_budget():
    result = sample(models.time_dependent(), noise=[UNKNOWN, None, UNKNOWN], max_evaluations=300)
    assert list(result.hyperparameters) == ["noise[0]", "noise[2]"]
    assert result.n_evaluations <= 300


def test_stored_log_likelihoods_tell_the_noise_as_new_solves_do():
    target = with_unknowns(Blurred(n=60).model, noise=UNKNOWN)
    points = target.prior.mean + prior_draws(target, 3)
    solved = means_given(with_unknowns(Blurred(n=60).model, noise=[UNKNOWN]), points)
    assert means_given(target, points)["noise"] == pytest.approx(solved["noise[0]"])


def log_evidence(matrix, data, covariance):
    spread = matrix @ covariance @ matrix.T + np.eye(len(data))
    return -0.5 * (data @ np.linalg.solve(spread, data) + np.linalg.slogdet(spread)[1])


@pytest.mark.parametrize(("size", "hessian"), [(40, True), (320, True), (40, False)])
def test_on_sharp_linear_data_the_scale_is_free_of_the_field_on_any_grid(size, hessian):
    """Wherever x is held in the posterior, θ sees just its marginal likelihood."""
    problem = Blurred(size, noise=1e-3, hessian=hessian)
    target = with_unknowns(problem.model, prior_scale=UNKNOWN)
    points = np.array([target.prior.mean] * 5)
    for _ in range(2):  # Newton steps to the posterior's middle, at the reference.
        precision = target.prior.precision(np.eye(size + 1))
        pull = target.evaluate(points[:1])[1][0] - precision @ (points[0] - target.prior.mean)
        stiffness = precision[:-1, :-1] + problem.matrix.T @ problem.matrix * (
            means_given(target, points)["prior_scale"][0] ** 2
        )
        points[:, :-1] += np.linalg.solve(stiffness, pull[:-1])
    points[:, -1] += np.linspace(-0.7, 0.7, 5)
    offset = problem.data - problem.matrix @ problem.prior_mean
    expected = [
        log_evidence(problem.matrix, offset, scale**2 * problem.prior_covariance)
        for scale in means_given(target, points)["prior_scale"]
    ]
    assert np.ptp(expected) > 1
    assert np.ptp(target.evaluate(points)[0] - prior_ratio(target, points) - expected) < 0.2


def test_the_change_of_variables_keeps_the_joint_density_of_a_nonlinear_model():
    def cubic(m):
        return -2 * (m[0] ** 3 + m[1] - 2) ** 2, -4 * (m[0] ** 3 + m[1] - 2) * np.array(
            [3 * m[0] ** 2, 1, 0]
        )

    variances, mean = np.array([1.0, 2.0, 3.0]), np.array([0.5, 0.0, -1.0])
    model = psvgd.ArrayModel(cubic, psvgd.GaussianPrior(mean, variances))
    target, point = with_unknowns(model, prior_scale=UNKNOWN), np.array([1.1, 0.3, 0.2, -0.8])
    field = target.parameters(point[None])[0]
    scale = means_given(target, point[None])["prior_scale"][0]
    jacobian = (target.parameters(point + 1e-4 * np.eye(4)[:3]) - field) / 1e-4
    expected = (
        cubic(field)[0]
        + prior_ratio(target, point[None])[0]
        + scipy.stats.norm(mean, scale * variances**0.5).logpdf(field).sum()
        + np.linalg.slogdet(jacobian)[1]
        - scipy.stats.norm(mean, variances**0.5).logpdf(point[:3]).sum()
    )
    assert target.evaluate(point[None])[0][0] == pytest.approx(expected)


def test_data_that_say_nothing_leave_the_plain_non_centred_form():
    model = psvgd.ArrayModel(lambda m: (0.0, 0 * m), psvgd.GaussianPrior(np.ones(2), 1.0))
    target = with_unknowns(model, prior_scale=UNKNOWN)
    assert target.parameters(np.array([[2.0, 0.0, 1.0]]))[0] == pytest.approx([4, -2])
    assert np.column_stack(target.evaluate(np.ones((1, 3)))) == pytest.approx(0, abs=1e-9)


def elliptic_prior(kind, space, length=1.0):
    """Return hIPPYlib's own prior at a multiple of the length, with the same variance."""
    if kind == "Laplacian":
        return hp.LaplacianPrior(space, 0.25 * length, 4.0 / length)
    gamma, delta = hp.BiLaplacianComputeCoefficients(1.0, 0.4 * length, 2)
    return hp.BiLaplacianPrior(space, gamma, delta, robin_bc=kind == "Robin")


def source_model(kind):
    mesh = dl.UnitIntervalMesh(12) if kind == "Laplacian" else models.square(cells=6)
    space, dimension = models.space(mesh), mesh.geometry().dim()
    problem, prior = models.problem_of(space, space, models.source), elliptic_prior(kind, space)
    model = models.observed(problem, prior, random().uniform(0.1, 1, (10, dimension)), noise=0.01)
    model.misfit.d[:] = linear_parts(model)[0] @ np.cos(4 * space.tabulate_dof_coordinates()[:, 0])
    model.misfit.d[:] = 0.01 * model.misfit.d.get_local() + 1
    return model


def with_gamma_noise():
    model = source_model("Robin")
    model.misfit.d[:] = np.linspace(0.9, 1.2, 10)
    model.misfit = hp.MultDiscreteStateObservation(model.misfit.B, model.misfit.d, 400.0)
    return model


def linear_parts(model):
    """Return the standardised forward matrix and data, in dolfin's order. At m = 0, u is 1."""

    def predict(parameter):
        x = [model.generate_vector(STATE), model.generate_vector(PARAMETER), None]
        x[PARAMETER][:] = parameter
        model.solveFwd(x[STATE], x)
        return scipy_matrix(model.misfit.B) @ x[STATE].get_local()

    matrix = np.array([predict(unit) - 1 for unit in np.eye(model.prior.mean.size())]).T
    return matrix / 0.01, (model.misfit.d.get_local() - 1) / 0.01


@pytest.mark.parametrize("kind", ["bi-Laplacian", "Robin", "Laplacian"])
def test_scale_and_length_have_the_evidence_of_hippylibs_own_prior_at_those_values(kind):
    """x is Gaussian given θ, so Laplace's formula integrates it out exactly."""
    model = source_model(kind)
    target = with_unknowns(model, prior_scale=UNKNOWN, correlation_length=UNKNOWN)
    size = target.space.dimension - 2
    covariance = target.prior.covariance(np.eye(size + 2))[:size, :size]
    for normals in ([0.0, 0.0], [0.6, -1.0], [-0.5, 1.5]):
        points = np.hstack([np.eye(size + 1, size, -1), np.tile(normals, (size + 1, 1))])
        values, gradients = target.evaluate(points)
        pull, hessian = gradients[0, :size], gradients[0, :size] - gradients[1:, :size]
        narrowing = np.eye(size) + covariance @ hessian
        found = values[0] + 0.5 * pull @ np.linalg.solve(narrowing, covariance @ pull)
        found -= 0.5 * np.linalg.slogdet(narrowing)[1]
        found -= prior_ratio(target, points[:1])[0]
        scale, length = (each[0] for each in means_given(target, points[:1]).values())
        prior = elliptic_prior(kind, model.prior.Vh, length)
        stock = np.linalg.inv(models.dense(prior.R.mult, prior.mean))
        assert found == pytest.approx(
            log_evidence(*linear_parts(model), scale**2 * stock), abs=1e-3
        )
        # Nor does the law of x depend on θ much: its precision is the curvature's at the reference.
        curvature = target.curvature(points[0], np.eye(size, size + 2))[:, :size]
        ratios = np.linalg.eigvals(
            np.linalg.solve(np.eye(size) + covariance @ curvature, narrowing)
        )
        assert np.abs(np.log(ratios)).max() < 0.5


@pytest.mark.parametrize(
    ("build", "unknowns"),
    [
        (lambda: Blurred().model, {"noise": UNKNOWN, "prior_scale": scipy.stats.gamma(3)}),
        (lambda: Blurred(n=60).model, {"noise": UNKNOWN}),
        (lambda: source_model("Robin"), EVERYTHING),
        (lambda: source_model("Laplacian"), {"correlation_length": scipy.stats.uniform(0.2, 3)}),
        (lambda: psvgd.bounded(models.plain(noise=0.003), -1, 1), EVERYTHING),
        (models.time_dependent, {"noise": [UNKNOWN, None, UNKNOWN], "prior_scale": UNKNOWN}),
        (lambda: psvgd.robust(models.time_dependent()), {"noise": [UNKNOWN, None, NARROW]}),
        (lambda: psvgd.robust(models.plain()), {"noise": UNKNOWN, "prior_scale": UNKNOWN}),
        (models.continuous_misfit, {"noise": UNKNOWN}),
        (with_gamma_noise, {"noise": UNKNOWN, "prior_scale": UNKNOWN}),
        (with_gamma_noise, {"noise": [UNKNOWN]}),
    ],
)
def test_gradients_match_finite_differences(build, unknowns):
    assert slope_error(with_unknowns(build(), **unknowns)) < 1e-4


def test_a_quantity_of_interest_sees_the_users_parameter():
    model = psvgd.bounded(models.plain(), -1, 0.02)
    result = sample(model, prior_scale=UNKNOWN, n_particles=16, max_evaluations=400)
    assert 0.01 < result.expectation(lambda m: m.max()).values.max() <= 0.02


def test_curvature_and_residuals_are_those_at_the_noise_level_that_fits():
    model = models.plain(noise=0.001)
    target, point = with_integrated_noise(as_problem(model)), np.zeros(25)
    stated = residuals_at(as_problem(model), point)
    law = gaussian_factor(DEFAULTS["noise"], 4).law(stated @ stated / 2)
    precision = law.probabilities @ law.factors**-2
    fitting, steps = as_problem(models.plain(noise=0.001 / precision**0.5)), np.eye(25)[:3]
    assert precision < 0.1
    assert stated / noise_factors(target, point, stated) == pytest.approx(
        residuals_at(fitting, point)
    )
    assert target.curvature(point, steps) == pytest.approx(fitting.curvature(point, steps))


@pytest.mark.parametrize("multi_state", [False, True])
def test_each_misfit_has_its_own_noise_and_the_model_is_left_alone(multi_state):
    model = models.time_dependent(multi_state)
    parts, priors = list(model.misfit.misfits), [None, DEFAULTS["noise"], scipy.stats.gamma(2)]
    target, x = with_unknowns(model, noise=priors), model.generate_vector()
    x[PARAMETER][:] = 1.0
    model.solveFwd(x[STATE], x)
    misfits = [part.cost([state]) for part, state in zip(parts, x[STATE].data, strict=True)]

    def moment(i, power):
        def integrand(t):
            return priors[i].pdf(np.exp(t)) * np.exp((power - 3) * t - misfits[i] * np.exp(-2 * t))

        return scipy.integrate.quad(integrand, -5, 15)[0]

    found = means_given(target, np.ones((1, 7)))
    expected = {f"noise[{i}]": moment(i, 1) / moment(i, 0) for i in (1, 2)}
    assert {name: each[0] for name, each in found.items()} == pytest.approx(expected)
    assert target.evaluate(np.ones((1, 7)))[0][0] == pytest.approx(
        np.log(moment(1, 0) * moment(2, 0)) - misfits[0]
    )
    assert model.misfit.misfits == parts


def test_a_failed_solve_stays_one():
    problem = Blurred()

    def fragile(x):
        value, gradient = problem(x)
        return np.where(x[:, 0] > 50, np.nan, value), gradient

    model = psvgd.ArrayModel(fragile, problem.model.prior, batched=True, n_observations=30)
    target = with_unknowns(model, noise=UNKNOWN, prior_scale=UNKNOWN)
    points = np.zeros((3, 42))
    points[0, 0], points[1, -1] = 1e4, -1e5
    assert np.isnan(target.evaluate(points)[0]).tolist() == [True, True, False]


def array_model(value=0.0, prior=None, **options):
    prior = prior or psvgd.GaussianPrior([0.0], 1.0)
    return psvgd.ArrayModel(lambda m: (value, 0 * m), prior, **options)


@pytest.mark.parametrize(
    ("build", "unknowns", "complaint"),
    [
        (array_model, {"noise": UNKNOWN}, "n_observations"),
        (lambda: array_model(1.0, n_observations=3), {"noise": UNKNOWN}, "normalising constant"),
        (array_model, {"noise": 0.1}, 'noise must be "unknown"'),
        (array_model, {"noise": scipy.stats.gamma}, "with its parameters"),
        (array_model, {"noise": scipy.stats.poisson(3)}, "continuous"),
        (array_model, {"prior_scale": scipy.stats.norm(1, 1)}, "one positive factor"),
        (array_model, {"prior_scale": scipy.stats.gamma([1, 2])}, "one positive factor"),
        (array_model, {"noise": scipy.stats.lognorm(1, scale=1e-200)}, "prior of noise has its"),
        (array_model, {"noise": [UNKNOWN]}, "n_observations"),
        (models.time_dependent, {"noise": [None, VAGUE["gamma"], None]}, "next to zero"),
        (models.time_dependent, {"noise": [UNKNOWN]}, "1 entries, for 3 misfits"),
        (lambda: array_model(np.nan), {"prior_scale": UNKNOWN}, "fails"),
        (
            lambda: array_model(prior=psvgd.UniformPrior(0, 1, 1)),
            {"prior_scale": UNKNOWN},
            "needs a Gaussian prior",
        ),
        (array_model, {"prior_scale": UNKNOWN, "start": 1}, "start must be"),
        (lambda: Blurred().model, {"prior_scale": UNKNOWN, "max_evaluations": 40}, "too few"),
        (array_model, {"correlation_length": UNKNOWN}, "LaplacianPrior"),
        (models.duck_prior, {"correlation_length": UNKNOWN}, "LaplacianPrior"),
        (models.mollified_prior, {"correlation_length": UNKNOWN}, "no one correlation length"),
    ],
)
def test_bad_input_is_named(build, unknowns, complaint):
    with pytest.raises(psvgd.InputError, match=complaint):
        sample(build(), **unknowns)
