"""Newton's method finds solutions that whole steps miss, and no others."""

import dolfin as dl
import hippylib as hp
import level_models
import models
import numpy as np
import pytest
from scipy.optimize import brentq

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated.newton import Newton

DOLFIN = {
    "relative_tolerance": 1e-9,
    "absolute_tolerance": 1e-10,
    "maximum_iterations": 50,
    "relaxation_parameter": 1.0,
}


def entrywise(function, slope):
    kept = {}
    return Newton(
        function,
        lambda u: kept.update(slope=slope(u)),
        lambda residual: residual / kept["slope"],
        np.linalg.norm,
    )


def test_whole_steps_come_first_and_choose_among_solutions():
    # From 1.2 the first whole step jumps past the nearest root, 0, and the second goes on to π.
    newton, start = entrywise(np.sin, np.cos), np.array([1.2])
    state, rescued = newton.as_dolfin(start, DOLFIN)
    assert (state[0], rescued) == (pytest.approx(np.pi), False)
    assert newton.damped(start)[0] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("method", ["damped", "continued"])
@pytest.mark.parametrize("unit", [1e-14, 1.0, 1e14])
def test_a_saturating_equation_is_solved_in_any_units(method, unit):
    newton = entrywise(lambda u: unit * np.arctan(u - 3), lambda u: unit / (1 + (u - 3) ** 2))
    assert getattr(newton, method)(np.array([0.0, 9.0])) == pytest.approx(3, rel=1e-10)


def test_continuation_solves_what_the_line_search_gives_up():
    newton, start = entrywise(lambda u: np.exp(u) - 1e5, np.exp), np.zeros(1)
    with np.errstate(all="ignore"):
        with pytest.raises(np.linalg.LinAlgError):
            newton.damped(start)
        assert newton.safeguarded(start) == pytest.approx(np.log(1e5))


def test_an_equation_without_a_solution_is_a_failed_solve():
    newton = entrywise(lambda u: u**2 + 1, lambda u: 2 * u)
    with np.errstate(all="ignore"), pytest.raises(np.linalg.LinAlgError):
        newton.as_dolfin(np.array([0.7]), DOLFIN)


def test_the_iteration_ends_where_dolfins_does():
    # Here the last residual is between 1e-9 of the plain first one and 1e-9 of dolfin's.
    assert "equal to stock to 1e-08" in as_problem(level_models.nonlinear(32)).description


def test_a_parameter_at_which_dolfins_iteration_diverges_has_its_likelihood():
    space = models.space(dl.UnitIntervalMesh(4))

    def form(u, m, p):  # A uniform m gives a uniform state.
        return (u.dx(0) * p.dx(0) + (dl.atan(u - m) + 0.01 * u) * p) * dl.dx(degree=2)

    problem = hp.PDEVariationalProblem([space] * 3, form, [], [])
    misfit = hp.DiscreteStateObservation(models.observer(space, [[0.4]]), None, 1.0)
    model = hp.Model(problem, models.narrow_prior(space), misfit)
    point = np.full((1, 5), 6.0)
    assert np.isnan(as_problem(model, accelerate=False).evaluate(point)[0][0])
    target, state = as_problem(model), brentq(lambda u: np.arctan(u - 6) + 0.01 * u, 0, 6)
    with target.forward.acceleration.comparing():
        assert target.evaluate(point)[0][0] == pytest.approx(-0.5 * state**2)
    assert not target.forward.acceleration.differs
