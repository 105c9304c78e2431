"""`sample` and its result on a hIPPYlibX model whose posterior is known in closed form."""

import numpy as np
import pytest
import scipy.stats
from fenicsx_support import assert_within_errors, distance
from support import sample

# isort: split
import fenicsx_models as models
import ufl
from dolfinx import fem, la
from fenicsx_models import hpx

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.subspace import slepc


@pytest.fixture(scope="module")
def model():
    return models.linear()


@pytest.fixture(scope="module")
def result(model):
    return sample(model, tolerance=0.03)


@pytest.mark.parametrize(
    "options",
    [{}, {"accelerate": False}, {"method": "laplace"}, {"method": "dili"}, {"method": "transport"}],
    ids=str,
)
def test_each_exact_method_finds_the_posterior(model, options):
    found = sample(model, tolerance=0.05, **options)
    assert found.converged
    assert_within_errors(found, *models.exact_posterior(model)[:2])


@pytest.mark.parametrize("method", ["psvgd", "svgd"])
def test_the_papers_methods_move_to_the_mean_and_psvgd_uses_slepc(model, method, monkeypatch):
    solved, solve = [], slepc.generalized_eigenpairs
    monkeypatch.setattr(slepc, "generalized_eigenpairs", lambda *x: solved.append(1) or solve(*x))
    found = sample(model, method=method, n_particles=64, max_iterations=100)
    mean, start = models.exact_posterior(model)[0], model.prior.mean.array
    assert distance(found.mean.array - start, mean - start) < 0.3
    assert bool(solved) or method == "svgd"


def test_results_are_the_models_own_vectors(model, result):
    mean, variance, _ = models.exact_posterior(model)
    vectors = [result.mean, result.map_point, result.particles[0], result.draws(5)[4]]
    assert all(type(each) is la.Vector for each in vectors)
    assert model.prior.cost(result.mean) > 0
    upper = (result.quantile(0.9).array - mean) / np.sqrt(variance)
    assert upper == pytest.approx(scipy.stats.norm.ppf(0.9), abs=0.15)
    assert result.fit.warnings(result.converged) == []


def test_a_quantity_may_assemble_a_form_or_return_a_vector(model, result):
    field = fem.Function(model.prior.Vh)
    integral = fem.form(field * ufl.dx)

    def total(m):
        field.x.array[:] = m.array
        return fem.assemble_scalar(integral)

    mean = models.exact_posterior(model)[0]
    found = result.expectation(total)
    assert found.mean == pytest.approx(
        model.prior.M[:, :].sum(0) @ mean, abs=4 * found.error + 1e-4
    )
    assert distance(result.expectation(lambda m: m).mean, mean) < 0.02


def test_the_evidence_is_the_closed_forms(model, result):
    evidence = result.log_evidence()
    assert evidence.normalised
    assert evidence.mean == pytest.approx(
        models.exact_posterior(model)[2], abs=4 * evidence.error + 0.01
    )


@pytest.mark.parametrize(
    ("option", "factor"),
    [("noise", "noise"), ("prior_scale", "scale"), ("correlation_length", "length")],
)
def test_an_unknown_factor_has_the_mean_that_quadrature_gives(option, factor):
    model, edges = models.linear(4), np.geomspace(0.3, 3, 41)
    values = np.sqrt(edges[1:] * edges[:-1])
    evidence = np.array([models.exact_posterior(model, **{factor: x})[2] for x in values])
    expected = np.average(values, weights=np.exp(evidence - evidence.max()))
    found = sample(model, tolerance=0.05, **{option: scipy.stats.loguniform(0.3, 3)})
    assert found.converged
    estimate = found.hyperparameters[option]
    assert estimate.mean == pytest.approx(expected, abs=4 * estimate.error + 2e-3)


def test_a_saved_result_loads_onto_a_model_built_anew_and_onto_no_other(result, tmp_path):
    result.save(path := tmp_path / "result.h5")
    loaded = psvgd.load(path, models.linear())
    assert np.array_equal(loaded.variance.array, result.variance.array)
    assert np.array_equal(loaded.quantile(0.1).array, result.quantile(0.1).array)
    with pytest.raises(psvgd.InputError, match="has 49 parameters, and the model 36"):
        psvgd.load(path, models.linear(5))


def test_a_run_resumes_from_its_checkpoint_to_the_same_result(tmp_path):
    options, path = {"tolerance": 0.1, "n_particles": 16}, tmp_path / "run.ckpt"
    whole = sample(models.darcy(4), **options)
    with pytest.raises(InterruptedError):
        sample(models.darcy(4), checkpoint=path, monitor=models.interruption(100), **options)
    assert path.exists()
    resumed = sample(models.darcy(4), checkpoint=path, **options)
    assert resumed.n_evaluations == whole.n_evaluations
    assert distance(resumed.mean.array, whole.mean.array) < 1e-9


def test_the_gaussian_is_hippylibxs_and_starts_another_run(model, result):
    mean, variance, _ = models.exact_posterior(model)
    gaussian = result.to_gaussian()
    assert isinstance(gaussian, hpx.LaplaceApproximator)
    unit, column, diagonal = *model.prior.M.createVecs(), []
    for row in np.eye(len(mean)):
        unit.array = row
        gaussian.Hlr.solve(unit, column)
        diagonal.append(column.array @ row)
    assert distance(np.array(diagonal), variance) < 0.05
    for start in (gaussian, sample(models.linear(3), method="laplace")):
        assert_within_errors(sample(model, start=start, tolerance=0.05), mean, variance)


def test_a_bounded_field_keeps_within_a_vector_of_bounds(model):
    low = models.function(model.prior.Vh, lambda x: 0.1 * x[0]).x
    found = sample(psvgd.bounded(model, low=low), tolerance=0.1, max_evaluations=3000)
    assert (models.exact_posterior(model)[0] < low.array).any()
    assert all((each.array > low.array).all() for each in found.draws(50))


def test_the_priors_variance_is_exact(model):
    target = as_problem(model)
    expected = models.exact_posterior(model, noise=1e8)[1]
    assert distance(target.space.wrap(target.prior.exact_variance()).array, expected) < 1e-5


def test_points_and_vertices_read_the_fields_and_give_a_plan(model, result, tmp_path):
    problem = as_problem(model)
    rows = problem.prior.mean + np.sin(np.outer([1, 2], problem.space.indices))
    found = problem.forward.at_points(models.WELLS[:, :2]).predict(rows)
    assert found == pytest.approx(problem.forward.predict(rows))
    plan = result.next_observations([[0.1, 0.1], [0.8, 0.5]], 1e-3, forecast=[0.8, 0.52])
    assert plan.chosen.tolist() == [1]
    assert plan.worth[1] > 0.9
    places = problem.space.places().coordinates
    vertices, cells, values = problem.space.at_vertices(places.T)
    assert values[:, 0] == pytest.approx(vertices.T)
    edges = vertices[cells[:, 1:]] - vertices[cells[:, :1]]
    assert np.abs(np.linalg.det(edges)).sum() / 2 == pytest.approx(1)
    result.save_fields(tmp_path / "fields.xdmf")
