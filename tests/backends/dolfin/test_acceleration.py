"""Accelerated solves never change the answer, wherever they first differ from the model's."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
from support import SCRIPTS, errors, run, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated.solver import Solver
from hippylib_psvgd.fem import TunedProblem


def rod():
    return models.space(dl.UnitIntervalMesh(6))


def late_component(space):
    pair = dl.Function(dl.VectorFunctionSpace(space.mesh(), "Lagrange", 1, dim=2))

    def load(p, t):
        pair.vector()[:] = 9.0 * (t == 0.5)
        return pair.sub(1) * p * dl.dx

    return load


def late_markers(space):
    markers = dl.MeshFunction("size_t", space.mesh(), 1, 0)

    def load(p, t):
        markers.set_all(int(t == 0.5))
        return dl.Constant(9.0) * p * dl.dx(1, subdomain_data=markers)

    return load


class Total(hp.Qoi):
    def eval(self, x):
        return np.sum([level.sum() for level in getattr(x[hp.STATE], "data", [x[hp.STATE]])])


def own_total(model, parameter):
    x = [model.generate_vector(hp.STATE), parameter, None]
    model.solveFwd(x[hp.STATE], x)
    return Total().eval(x)


@pytest.mark.parametrize(("source", "accelerated"), [(late_component, True), (late_markers, False)])
def test_a_source_after_the_last_observation_reaches_the_forecast(source, accelerated):
    space = rod()
    load = source(space)

    class Step(models.Heat):
        def __call__(self, u, before, m, p, t):
            return super().__call__(u, before, m, p, t) - load(p, t)

    wall = dl.DirichletBC(space, dl.Constant(0.0), "on_boundary")
    problem = hp.TimeDependentPDEVariationalProblem(
        [space] * 3, Step(), wall, wall, dl.Function(space), 0.0, 0.75, is_fwd_linear=True
    )
    misfit = hp.MisfitTD([hp.DiscreteStateObservation(models.observer(space), None, 1.0)], [0.25])
    model = hp.Model(problem, hp.LaplacianPrior(space, 0.5, 2.0), misfit)
    target = as_problem(model)
    assert ("equal to stock" in target.description) == accelerated
    expected = own_total(model, model.prior.mean)
    assert expected > 1
    assert target.forward.as_function(Total())(model.prior.mean) == pytest.approx(expected)


def test_an_expression_that_holds_the_parameter_keeps_the_models_own_solves():
    space = rod()
    step = dl.Expression("m > 40 ? 2 : 1", m=dl.Function(space), degree=0)

    def form(u, m, p):
        step.m = m
        return models.source(u, m, p) - step * p * dl.dx

    model = models.observed(models.problem_of(space, space, form), models.narrow_prior(space))
    assert (
        "own solves (an Expression in the form holds the parameter" in as_problem(model).description
    )
    with pytest.raises(psvgd.InputError, match="conditional"):
        models.problem_of(space, space, form, kind=TunedProblem)


def test_a_difference_at_the_posterior_alone_gives_the_models_own_answer(tmp_path):
    model = models.with_data_far_out(lambda m: 20.0 * (m.max() > 1))
    assert "equal to stock" in as_problem(model).description
    options = {"n_particles": 16, "max_evaluations": 400, "checkpoint": tmp_path / "run.ckpt"}
    result = sample(model, **options)
    exact = models.laplace(models.with_data_far_out(lambda m: 20.0))
    assert max(errors(result, *exact)) < 0.1
    assert result.n_evaluations <= 400
    resumed = sample(model, **options)
    assert resumed.history == result.history
    for each in (result, resumed):
        assert each.summary()["path"].startswith("the model's own solves (accelerated ones differ")
        assert any("began again" in text for text in each.warnings)
    result.save(tmp_path / "result.h5")
    assert psvgd.load(tmp_path / "result.h5", model)._problem.path == result.summary()["path"]


@pytest.mark.parametrize("evolves", [False, True])
@pytest.mark.parametrize("is_linear", [False, True])
def test_only_a_nonlinear_model_needs_a_stock_solve_to_be_compared(evolves, is_linear, monkeypatch):
    space, strength = rod(), dl.Constant(1.0)

    class Step:
        dt = 0.25

        def __call__(self, u, before, m, p, t):
            return (u - before) * p * dl.dx + form(u, m, p)

    def form(u, m, p):
        return models.darcy(u, m, p) + ((0 if is_linear else u**3) - strength) * p * dl.dx

    steady = problem = models.problem_of(space, space, form, is_linear)
    misfit = hp.DiscreteStateObservation(models.observer(space), None, 1.0)
    if evolves:
        problem = hp.TimeDependentPDEVariationalProblem(
            [space] * 3, Step(), steady.bc, steady.bc0, dl.Function(space), 0.0, 0.5, is_linear
        )
        misfit = hp.MisfitTD([misfit], [0.5])
    target = as_problem(hp.Model(problem, models.narrow_prior(space), misfit))
    record, calls, stock = target.forward.acceleration, [], type(problem).solveFwd
    monkeypatch.setattr(type(problem), "solveFwd", lambda *x: calls.append(stock(*x)))
    with record.comparing():
        target.residuals(np.full((1, 7), 0.5))
        assert (len(calls), record.differs) == (0 if is_linear else 1, False)
        strength.assign(1.001)
        target.residuals(np.full((1, 7), 0.5))
        assert record.differs


@pytest.mark.parametrize("evolves", [False, True])
def test_another_solution_of_the_same_equations_is_a_difference(evolves):
    space = rod()

    def form(u, m, p):  # Any solution plus 2π is one too.
        if u.vector().norm("linf") == 0 and m.vector().max() > 1:
            u.vector()[:] = 2 * np.pi  # The user's own first guess.
        return (u.dx(0) * p.dx(0) + (dl.sin(u) - 0.1 * m) * p) * dl.dx

    class Step:
        dt = 1.0

        def __call__(self, u, before, m, p, t):
            return form(u, m, p) - dl.sin(before) * p * dl.dx

    problem, seen = hp.PDEVariationalProblem([space] * 3, form, [], []), models.observer(space)
    misfit = hp.DiscreteStateObservation(seen, seen * models.constant(space, 0.2), 1e-6)
    if evolves:
        problem = hp.TimeDependentPDEVariationalProblem(
            [space] * 3, Step(), [], [], dl.Function(space), 0.0, 1.0, False
        )
        misfit = hp.MisfitTD([misfit], [1.0])
    model = hp.Model(problem, models.narrow_prior(space), misfit)
    assert "equal to stock" in as_problem(model).description
    result = sample(model, method="laplace", max_evaluations=40)
    assert result.summary()["path"].startswith("the model's own solves (accelerated ones differ")


def test_a_prediction_that_differs_at_the_posterior_alone_is_the_models_own():
    strength = [0.0]
    model = models.with_data_far_out(lambda m: strength[0] * (m.max() > 1))
    result = sample(model, n_particles=16, max_evaluations=100, method="transport")
    assert "equal to stock" in result.summary()["path"]
    strength[0] = 20.0
    expected = result.expectation(lambda m: own_total(model, m))
    assert result.expectation(Total()).values == pytest.approx(expected.values)


def test_so_is_the_state_at_a_point():
    strength = [0.0]
    model = models.with_data_far_out(lambda m: strength[0] * (m.max() > 1))
    results = [
        sample(model, method="laplace", max_evaluations=100, accelerate=each)
        for each in (True, False)
    ]
    before, strength[0] = results[1].expectation([0.5]).mean, 20.0
    found, expected = (each.expectation([0.5]).mean for each in results)
    assert found == pytest.approx(expected, rel=1e-4)
    assert found != pytest.approx(before, rel=0.01)


def test_a_wall_that_only_accelerated_solves_have_is_found(monkeypatch):
    model, forward = models.with_data_far_out(lambda m: 0.0), Solver.forward
    mean, variance = models.laplace(model)

    def failing(self, parameter, guess=None):
        if parameter[0] > mean[0]:
            raise np.linalg.LinAlgError
        return forward(self, parameter, guess)

    monkeypatch.setattr(Solver, "forward", failing)
    result = sample(model, n_particles=16, max_evaluations=1500)
    assert max(errors(result, mean, variance)) < 0.1


def test_all_mpi_processes_begin_again_together():
    run(SCRIPTS / "differing_solves.py", ranks=2)
