"""Bounded fields and facies, against quadrature, closed forms and finite differences."""

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
from scipy.special import expit, logit
from support import LinearGaussian, Separable, errors, residuals_at, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem


def near_one(x):
    return -0.5 * ((x - 1) / 0.7) ** 2, (1 - x) / 0.49


MAPS = {
    "interval": (
        lambda model: psvgd.bounded(model, -1, 1.5),
        lambda g: -1 + 2.5 * expit(logit(0.4) + g / (2.5 * 0.4 * 0.6)),
    ),
    "above": (lambda model: psvgd.bounded(model, low=-4), lambda g: 4 * np.exp(g / 4) - 4),
    "below": (lambda model: psvgd.bounded(model, high=3), lambda g: 3 - 3 * np.exp(-g / 3)),
    "unbounded": (psvgd.bounded, lambda g: g),
    "two facies": (
        lambda model: psvgd.facies(model, [0, 2], 0.3, 0.5),
        lambda g: 1 + np.tanh((g - 0.3) / 0.5),
    ),
    "channel": (
        lambda model: psvgd.facies(model, [0, 2, 0], [-0.2, 0.9], 0.5),
        lambda g: np.tanh((g + 0.2) / 0.5) - np.tanh((g - 0.9) / 0.5),
    ),
}


@pytest.mark.parametrize("name", MAPS)
def test_each_map_is_its_formula_and_its_gradient_follows(name):
    build, formula = MAPS[name]
    target = as_problem(build(Separable(near_one, size=1).model))
    field = np.linspace(-4, 4, 17)[:, None]
    slope = (target.evaluate(field + 1e-6)[0] - target.evaluate(field - 1e-6)[0]) / 2e-6
    assert target.transform.entrywise.function(field, target.space.indices)[0] == pytest.approx(
        formula(field)
    )
    assert target.evaluate(field)[1][:, 0] == pytest.approx(slope, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("name", ["interval", "channel"])
def test_the_posterior_of_the_users_variable_matches_quadrature(name):
    build, formula = MAPS[name]
    field = np.linspace(-8, 8, 4001)
    values, prior = formula(field), np.exp(-0.5 * field**2)
    weights = np.array([prior * np.exp(near_one(values)[0]), prior, prior])
    weights /= weights.sum(axis=1, keepdims=True)
    mean, variance = weights @ values, weights @ values**2 - (weights @ values) ** 2
    result = sample(build(Separable(near_one, size=3).model), tolerance=0.02)
    assert result.converged
    assert max(errors(result, mean, variance)) < 0.05


def test_bounds_hold_however_far_the_field_strays():
    low, high = np.array([-0.1, -np.inf, -0.3]), np.array([0.7, 0.1, np.inf])
    target = as_problem(psvgd.bounded(Separable(near_one, size=3).model, low, high))
    values = target.transform.entrywise.function(
        np.outer([-1e6, -50, 50, 1e6], np.ones(3)), target.space.indices
    )[0]
    assert np.all((low <= values) & (values <= high))


def test_a_process_may_ask_for_entries_that_it_does_not_own():
    target = as_problem(psvgd.bounded(LinearGaussian().model, -np.linspace(1, 2, 30), 3))
    field, some = np.random.default_rng(0).normal(size=(2, 30)), np.arange(11, 17)
    whole = target.transform.entrywise.function(field, target.space.indices)[0]
    assert np.array_equal(
        target.transform.entrywise.function(field[:, some], some)[0], whole[:, some]
    )


@pytest.fixture(scope="module")
def aquifer():
    return psvgd.bounded(models.plain(), -0.05, models.constant(models.space(models.square()), 0.1))


def test_curvature_is_that_of_the_residuals_in_the_gaussian_field(aquifer):
    target = as_problem(aquifer)
    point, step = 0.03 * np.random.default_rng(0).normal(size=(2, 25))
    change = (
        residuals_at(target, point + 1e-4 * step) - residuals_at(target, point - 1e-4 * step)
    ) / 2e-4
    assert step @ target.curvature(point, step[None])[0] == pytest.approx(change @ change, rel=1e-5)


def test_functions_quantities_of_interest_and_files_see_the_bounded_field(aquifer, tmp_path):
    class Largest:
        def eval(self, x):
            return x[hp.PARAMETER].max()

    result = sample(aquifer, n_particles=16, max_evaluations=600)
    largest = result.expectation(lambda m: m.max()).values
    result.save(tmp_path / "result.h5")
    again = psvgd.load(tmp_path / "result.h5", aquifer)
    assert isinstance(result.mean, dl.GenericVector)
    assert 0.05 < largest.max() < 0.1
    assert again.expectation(Largest()).values == pytest.approx(largest)
    with pytest.raises(psvgd.InputError, match="no Gaussian approximation"):
        again.to_gaussian()


def test_the_choice_of_solves_reaches_the_model_inside(aquifer):
    assert "accelerate=False" in as_problem(aquifer, accelerate=False).description.split(";")[0]
    assert as_problem(aquifer, accelerate=False).description.startswith("the model's own")


def test_a_checkpoint_is_refused_under_other_bounds(tmp_path):
    model, options = LinearGaussian().model, {"max_evaluations": 300, "checkpoint": tmp_path / "c"}
    sample(psvgd.bounded(model, -2, 2), **options)
    with pytest.raises(psvgd.InputError, match="another run"):
        sample(psvgd.bounded(model, -2, 3), **options)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda m: psvgd.bounded(m, 1, -1), "less than high"),
        (lambda m: psvgd.bounded(m, np.nan), "less than high"),
        (lambda m: psvgd.bounded(m, low=0), "mean must lie strictly between"),
        (lambda m: psvgd.bounded(m, [-1, -1]), "low must be a number, or a vector"),
        (lambda m: psvgd.bounded(m, high="many"), "high must be a number, or a vector"),
        (lambda m: psvgd.facies(m, [1], [], 0.1), "two or more values"),
        (lambda m: psvgd.facies(m, [1, 2, 3], 0, 0.1), "one threshold fewer"),
        (lambda m: psvgd.facies(m, [1, 2, 3], [1, 0], 0.1), "must ascend"),
        (lambda m: psvgd.facies(m, [1, 1], 0, 0.1), "all the same"),
        (lambda m: psvgd.facies(m, [1, np.inf], 0, 0.1), "finite numbers"),
        (lambda m: psvgd.facies(m, [1, 2], 0, 0), "width must be"),
        (lambda m: psvgd.bounded(psvgd.facies(m, [1, 2], 0, 1), high=1), "median must lie"),
        (lambda m: psvgd.robust(m), "each observation's residual"),
        (lambda m: psvgd.robust(m, 0), "degrees_of_freedom must be"),
        (lambda m: psvgd.grouped(m, [0, 2]), "none left out"),
        (lambda m: psvgd.bounded("model"), "must be a hippylib.Model"),
    ],
)
def test_bad_input_is_named(build, complaint):
    with pytest.raises(psvgd.InputError, match=complaint):
        sample(build(Separable(near_one, size=3).model))
