"""A model's state at points that it does not observe, and the decisions that rest on those."""

import dolfin as dl
import h5py
import hippylib as hp
import models
import numpy as np
import pytest
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.problems import elliptic, linear
from hippylib_psvgd.results.decisions.kept import KeptDraws


def state_of(model, problem, row):
    state = model.generate_vector(hp.STATE)
    model.solveFwd(state, [state, problem.space.wrap(row), None])
    return state


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize(
    ("build", "points"),
    [
        (models.quadratic_state_with_anisotropic_robin_prior, [[0.31, 0.77], [1, 0.5], [0.5, 0.5]]),
        (models.time_dependent, [[0.4, 0.5], [0.9, 0.25], [0.45, 0.5]]),
    ],
)
def test_points_read_the_models_own_state(build, points, accelerate):
    problem = as_problem(model := build(), accelerate)
    rows = problem.prior.mean + 0.3 * np.sin(np.outer([1, 2, 3], problem.space.indices))
    found = problem.forward.at_points(np.array(points, float)).predict(rows)
    for row, values in zip(rows, found, strict=True):
        state, space = state_of(model, problem, row), model.problem.Vh[hp.STATE]
        for point, value in zip(points, values, strict=True):
            vector, place = (
                (state.view(point[1]), point[:1]) if hasattr(state, "times") else (state, point)
            )
            assert value == pytest.approx(hp.vector2Function(vector, space)(dl.Point(*place)))


@pytest.mark.parametrize("accelerate", [True, False])
def test_points_see_a_source_that_was_changed_after_the_run(accelerate):
    space, rate = dl.FunctionSpace(dl.UnitSquareMesh(4, 4), "P", 1), dl.Constant(1.0)

    def form(u, m, p):
        return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - rate * p * dl.dx

    edge, well = dl.DirichletBC(space, 0.0, "on_boundary"), np.array([[0.5, 0.5]])
    misfit = hp.DiscreteStateObservation(hp.assemblePointwiseObservation(space, well), None, 1e-4)
    misfit.d[:] = 0.07
    problem = hp.PDEVariationalProblem([space] * 3, form, edge, edge, is_fwd_linear=True)
    model = hp.Model(problem, hp.BiLaplacianPrior(space, 1.0, 4.0), misfit)
    result = sample(model, method="laplace", accelerate=accelerate, max_evaluations=100)
    before = result.expectation((0.3, 0.6)).values
    rate.assign(3.0)
    assert result.expectation((0.3, 0.6)).values == pytest.approx(3 * before)


@pytest.mark.parametrize(
    ("build", "points", "message"),
    [
        (models.plain, [[0.5, 0.5], [1.5, 0.5]], r"row 1 must lie in the mesh; \(1.5, 0.5\)"),
        (models.plain, [[0.5, np.nan]], "2 finite numbers"),
        (models.time_dependent, [[0.5]], "and last its time"),
        (models.time_dependent, [[0.5, 0.3]], "the time in row 0 is not among"),
        (models.vector_state, [[0.5, 0.5]], "Give a function"),
    ],
)
def test_bad_points_are_named(build, points, message):
    with pytest.raises(psvgd.InputError, match=message):
        as_problem(build(), False).forward.at_points(np.array(points))


def test_the_outflows_are_darcys_and_balance_the_sources():
    heads, sources = (
        {"west": 3, "east": 1},
        {"pumps": [[0.4, 0.5]], "rates": [0.2], "recharge": 0.7},
    )
    for more, expected in (({}, [-10, 10]), (sources, [-10 + 0.35 - 0.12, 10 + 0.35 - 0.08])):
        problem = as_problem(model := elliptic.build(5, heads=heads, transmissivity=5, **more))
        flows = [problem.forward.as_function(model.outflow(name)) for name in ("west", "East")]
        assert [flow(model.prior.mean) for flow in flows] == pytest.approx(expected)


def test_on_levels_a_plan_from_coarse_solves_is_that_from_the_models_own(tmp_path, monkeypatch):
    wells = elliptic.grid_points(3, 2)
    result = sample(model := elliptic.build(64, points=wells), tolerance=0.05)
    assert result.n_coarse_evaluations
    ask = elliptic.grid_points(4, 2), 0.02, [0.3, 0.6]
    plan, left_out = result.next_observations(*ask), result.leave_one_out(max_evaluations=0)
    assert len(KeptDraws.of(result, False).evaluate(result._problem.forward)[0].rows) > len(
        KeptDraws.of(result, False)
    )
    monkeypatch.setattr(KeptDraws, "_on_a_level", lambda *_: None)
    fine = result.next_observations(*ask)
    assert np.all(np.abs(plan.variances - fine.variances) < plan.errors)
    gaps = np.abs(left_out.mean - result.leave_one_out(max_evaluations=0).mean) / left_out.error
    assert np.nanmax(gaps) < 1

    result.save_fields(tmp_path / "fields.xdmf", truth=model.truth)
    with pytest.raises(psvgd.InputError, match="exists already"):
        result.save_fields(tmp_path / "fields.xdmf")
    with h5py.File(tmp_path / "fields.h5") as file:
        vertex, values = file["Mesh/0/mesh/geometry"][100], file["VisualisationVector/3"][100]
    assert values == pytest.approx(hp.vector2Function(model.truth, model.prior.Vh)(*vertex))


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_further_prediction_has_its_gradient(accelerate):
    model = elliptic.build(4, points=[[0.3, 0.6]], tuned=False)
    problem, random = as_problem(model, accelerate), np.random.default_rng(0)
    point, way = 0.3 * random.normal(size=(2, 25))
    for quantity, expected in (([0.7, 0.2], 0), (model.outflow("top"), 1)):
        forward, place = problem.forward.also_predicting(quantity)
        ahead, behind = forward.predict(point + np.outer([1e-5, -1e-5], way))
        (gradient,) = forward.gradients(point[None], lambda *_: np.array([[2.0, 3.0]]))
        assert place == expected
        assert ahead[1 - place] == pytest.approx(problem.forward.predict(point[None])[0], abs=1e-4)
        assert gradient @ way == pytest.approx((ahead - behind) @ [2, 3] / 2e-5, rel=1e-3)


def test_a_far_tail_of_a_skewed_qoi_is_found_by_its_adjoint():
    model = linear.build(12, noise=0.05, tuned=False)
    result, space = sample(model), model.problem.Vh[hp.STATE]
    problem, point = as_problem(model), np.array([[0.52]])
    rows = problem.forward.at_points(point).predict(np.eye(14, 13))[:, 0]
    observed = problem.residuals(np.eye(14, 13))
    slopes, jacobian = rows[:-1] - rows[-1], observed[:-1] - observed[-1]
    covariance = np.linalg.inv(problem.prior.precision(np.eye(13)) + jacobian @ jacobian.T)
    mean = rows[-1] - slopes @ covariance @ jacobian @ observed[-1]
    edge, reader = mean + 4 * np.sqrt(slopes @ covariance @ slopes), models.observer(space, point)

    class Growth:
        def eval(self, x):
            return np.exp(20 * ((reader * x[hp.STATE])[0] - edge))

        def grad(self, i, x, out):
            out.zero()
            if i == hp.STATE:
                weight = reader * x[hp.STATE]
                weight[0] = 20 * self.eval(x)
                reader.transpmult(weight, out)

    chance = result.probability(Growth(), above=1.0, tolerance=0.2)
    assert chance.converged
    assert abs(chance.mean - 3.167e-5) < 4 * chance.error
