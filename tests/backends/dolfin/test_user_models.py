"""Users' own hIPPYlib models, unchanged."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
from hippylib import PARAMETER, STATE
from support import errors, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.problems import elliptic

KINDS = models.ACCELERATED


@pytest.mark.parametrize("kind", KINDS)
def test_posterior_matches_a_dense_one_from_the_models_own_methods(kind):
    model = KINDS[kind]()
    mean, variance = models.laplace(model)
    result = sample(model, n_particles=16, max_evaluations=600)
    assert "equal to stock" in result.summary()["path"]
    assert max(errors(result, mean, variance)) < 0.08
    # The data must matter, or the prior would pass.
    prior = models.dense(lambda b, x: model.prior.Rsolver.solve(x, b), model.prior.mean)
    assert errors(result, model.prior.mean.get_local(), np.diag(prior))[1] > 0.12


@pytest.mark.parametrize(
    ("kind", "accelerate"),
    [*((kind, True) for kind in KINDS), ("overridden_solves", False), ("duck_model", False)],
)
def test_cost_and_gradient_are_the_models_own_to_1e_8(kind, accelerate):
    model = KINDS[kind]()
    target = as_problem(model, accelerate)
    for point in target.prior.mean + 3 * target.prior.draw(
        [np.random.default_rng(i) for i in (1, 2)]
    ):
        cost, gradient = models.cost_and_gradient(model, target.space.wrap(point).get_local())
        values, gradients = target.evaluate(point[None])
        assert -values[0] == pytest.approx(cost, rel=1e-8)
        found = -target.space.wrap(gradients[0]).get_local()
        assert np.linalg.norm(found - gradient) < 1e-8 * np.linalg.norm(gradient)


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_model_is_left_as_it_was_found(accelerate):
    model = models.plain()
    model.problem.solver = None
    parts = (model, model.problem, model.prior, model.misfit)
    before = [dict(vars(part)) for part in parts]
    calls, data, level = dict(model.problem.n_calls), model.misfit.d.get_local(), dl.get_log_level()
    result = sample(model, n_particles=8, max_evaluations=60, accelerate=accelerate)
    assert ("accelerate=False)" in result.summary()["path"]) != accelerate
    for part, attributes in zip(parts, before, strict=True):
        assert vars(part).keys() == attributes.keys()
        assert all(vars(part)[name] is value for name, value in attributes.items())
    assert model.problem.n_calls == calls
    assert dl.get_log_level() == level
    assert np.array_equal(model.misfit.d.get_local(), data)
    assert model.prior.mean.norm("linf") == 0


def test_a_solve_replaced_on_the_object_is_not_bypassed():
    model, calls = models.plain(), []
    stock = model.problem.solveFwd
    model.problem.solveFwd = lambda state, x: calls.append(stock(state, x))
    target = as_problem(model)
    assert "own forward solves" in target.description
    calls.clear()
    points = target.prior.draw([np.random.default_rng(i) for i in range(5)])
    gradients = target.evaluate(points)[1]
    assert len(calls) == 5
    assert np.allclose(gradients, as_problem(models.plain()).evaluate(points)[1])


def test_a_solve_that_changes_the_forms_coefficients_keeps_its_own_adjoint():
    Vh, factor = models.space(models.square()), dl.Constant(1.0)

    def form(u, m, p):
        return models.source(u, m, p) - factor * u * p * dl.dx

    class Scaling(hp.PDEVariationalProblem):
        def solveFwd(self, state, x):
            factor.assign(x[PARAMETER].max())
            super().solveFwd(state, x)

    model = models.observed(models.problem_of(Vh, Vh, form, kind=Scaling), models.narrow_prior(Vh))
    assert as_problem(model).description.startswith(
        "the model's own solves (this Scaling overrides"
    )


def test_a_form_that_accelerated_solves_get_wrong_falls_back_to_stock():
    def form(u, m, p):  # It reads the parameter's values while the form is being built.
        return models.darcy(u, m, p) - dl.Constant(m.vector().sum()) * p * dl.dx

    Vh = models.space(models.square())
    model = models.observed(models.problem_of(Vh, Vh, form), models.narrow_prior(Vh))
    assert "gave another result" in as_problem(model).description


@pytest.mark.parametrize("accelerate", [True, False])
def test_the_gradient_is_right_where_an_observation_touches_a_dirichlet_boundary(accelerate):
    model = models.plain(points=[[0.3, 0.1], [0.6, 0.6]])
    result = sample(model, n_particles=8, max_evaluations=30, accelerate=accelerate)
    assert result.diagnostics.gradient_error < 1e-6


def test_a_newton_solve_that_diverges_is_counted_and_the_run_goes_on():
    Vh = models.space(dl.UnitIntervalMesh(6))

    def bratu(u, m, p):  # Past a critical source there is no solution.
        return dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - 0.2 * dl.exp(m + u) * p * dl.dx

    prior = hp.LaplacianPrior(Vh, 1.0, 4.0)
    model = models.observed(models.problem_of(Vh, Vh, bratu, linear=False), prior, noise=0.03)
    result = sample(model, n_particles=16, max_evaluations=900)
    assert result.diagnostics.n_failures > 0
    assert "failed" in str(result)
    assert errors(result, *models.laplace(model))[1] < 0.15


def test_a_missing_noise_variance_is_named():
    model = models.plain()
    model.misfit.noise_variance = None
    with pytest.raises(psvgd.InputError, match="noise_variance"):
        sample(model)


@pytest.fixture(scope="module")
def solved():
    model = elliptic.build(8)
    return model, sample(model)


def test_results_go_back_into_hippylib(solved):
    model, result = solved
    assert model.prior.cost(result.mean) > 0
    assert len(result.particles) == 64
    function = hp.vector2Function(result.particles[-1], model.problem.Vh[PARAMETER])
    assert np.array_equal(function.vector().get_local(), result.particles[63].get_local())

    gaussian = result.to_gaussian()
    variance = gaussian.pointwise_variance(method="Exact")[0].get_local()
    assert errors(result, gaussian.mean.get_local(), variance)[1] < 0.1
    kernel = hp.gpCNKernel(model, gaussian)
    kernel.parameters["s"] = 0.7
    chain = hp.MCMC(kernel)
    chain.parameters.update(number_of_samples=300, burn_in=20, print_level=0)
    np.random.seed(0)
    assert chain.run(result.mean) > 100


def test_hippylib_qoi_objects_work_as_functions(solved):
    model, result = solved

    class FirstWell(hp.Qoi):
        def eval(self, x):
            return (model.misfit.B * x[STATE]).get_local()[0]

    expected = result.expectation(lambda m: model.predict(m)[0])
    for qoi in (FirstWell(), hp.Parameter2QoiMap(model.problem, FirstWell())):
        assert result.expectation(qoi).mean == pytest.approx(expected.mean, rel=1e-9)


def test_a_saved_result_loads_as_arrays_or_as_vectors(solved, tmp_path):
    model, result = solved
    result.save(tmp_path / "r.h5")
    assert np.array_equal(psvgd.load(tmp_path / "r.h5").mean, result.mean.get_local())
    again = psvgd.load(tmp_path / "r.h5", model)
    assert np.array_equal(again.particles[3].get_local(), result.particles[3].get_local())
    with pytest.raises(psvgd.InputError, match="81 parameters, and the model 25"):
        psvgd.load(tmp_path / "r.h5", models.plain())


def evaluations_to_the_map_point(result):
    return max(row["n_evaluations"] for row in result.history if row["phase"] == "MAP")


def test_warm_starts_shorten_the_ascent_and_leave_the_answer(solved):
    coarse, earlier = solved
    model = elliptic.build(12, points=coarse.points, values=coarse.values, noise=coarse.noise)
    cold = sample(model, tolerance=0.03)
    for start in (earlier, cold, cold.to_gaussian()):
        warm = sample(model, start=start, seed=1, tolerance=0.03)
        assert evaluations_to_the_map_point(warm) < evaluations_to_the_map_point(cold)
        assert max(errors(warm, cold.mean.get_local(), cold.variance.get_local())) < 0.05


def test_a_laplace_start_without_its_mean_is_explained(solved):
    model, result = solved
    gaussian = result.to_gaussian()
    with pytest.raises(psvgd.InputError, match="drops its mean"):
        sample(
            model, start=hp.GaussianLRPosterior(model.prior, gaussian.d, gaussian.U, result.mean)
        )
