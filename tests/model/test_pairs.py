"""Each ability works with each other one: the answers are those of quadrature."""

from functools import partial

import hippylib as hp
import level_models
import models
import numpy as np
import pytest
from hierarchical import quadrature
from scipy import stats
from scipy.special import expit, logsumexp, ndtr, softmax
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends.dolfin.factors import scipy_matrix

PRIOR = stats.lognorm(0.4)
LOGS = np.linspace(-1.6, 1.6, 33)
LOG_WEIGHTS = np.log(softmax(-0.5 * (LOGS / 0.4) ** 2))
RANDOM = np.random.default_rng(0)
MATRIX, GROUPS = RANDOM.normal(size=(24, 2)), np.arange(24) % 2
DATA = MATRIX @ [0.6, 0.3] + 0.7 * (1 + GROUPS) * RANDOM.standard_t(4, 24)


def predictions(m, bend):
    return m @ MATRIX.T + bend * m[..., :1] ** 2


def curved(bend=0.3, prior=None, rows=slice(None)):
    def function(m):
        slope = np.array([2 * bend * m[0], 0])
        return predictions(m, bend)[rows], lambda w: w @ MATRIX[rows] + slope * w.sum()

    prior = prior or psvgd.GaussianPrior([0.4, 0.4], 1.0)
    return psvgd.forward_model(function, prior, DATA[rows], 1.0)


def experiments(bend=0.3):
    return [curved(bend, rows=i == GROUPS) for i in (0, 1)]


def step(z):
    return expit(4 * (z - 0.5))


def positive(z):
    return 0.4 * np.exp((z - 0.4) / 0.4)


def below(m, median, high, was):
    """Squeeze what lies above the median, so that `was` becomes `high`."""
    over = np.maximum(m - median, 0.0)
    return m - over + over / (1 + over * (1 / (high - median) - 1 / (was - median)))


facies = partial(psvgd.facies, values=[0, 1], thresholds=0.5, width=0.5)
grouped = partial(psvgd.grouped, groups=GROUPS)
VARIANTS = {
    # The model, its noise's law, and its parameter as a function of the Gaussian field.
    "plain": (curved(), stats.norm, lambda z: z),
    "robust": (psvgd.robust(curved()), stats.t(4), lambda z: z),
    "grouped": (grouped(curved()), stats.norm, lambda z: z),
    "robust groups": (grouped(psvgd.robust(curved())), stats.t(4), lambda z: z),
    "robust, bounded": (psvgd.bounded(psvgd.robust(curved()), low=0), stats.t(4), positive),
    "joint": (psvgd.joint(*experiments()), stats.norm, lambda z: z),
    "joint of robust": (psvgd.joint(*map(psvgd.robust, experiments())), stats.t(4), lambda z: z),
    "robust, bounded joint": (
        psvgd.bounded(psvgd.robust(psvgd.joint(*experiments())), low=0),
        stats.t(4),
        positive,
    ),
    "facies of bounded": (
        facies(psvgd.bounded(curved(), low=0)),
        stats.norm,
        lambda z: step(positive(z)),
    ),
    "bounded facies": (
        psvgd.bounded(facies(curved()), high=0.7),
        stats.norm,
        lambda z: below(step(z), step(0.4), 0.7, 1.0),
    ),
    "bounded uniform": (
        psvgd.bounded(curved(prior=psvgd.UniformPrior(0, 1, 2)), -5, 0.7),
        stats.norm,
        lambda z: below(ndtr(z - 0.4), 0.5, 0.7, 1.0),
    ),
}


def by_quadrature(law, transform, noise=None, prior_scale=None, **_):
    """Return the moments of the parameter, of its first entry's square, and of the factors."""
    line = 0.4 + 0.5 * np.sinh(np.linspace(-2.9, 2.9, 61))
    z = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
    log_masses = np.log(np.outer(*[np.gradient(line)] * 2)).ravel()
    residuals, given = predictions(m := transform(z), 0.3) - DATA, {}
    priors = {"noise": (noise, slice(None))}
    if isinstance(noise, list):
        priors = {f"noise[{i}]": (each, i == GROUPS) for i, each in enumerate(noise)}
    terms = [(name, prior, law, residuals[:, rows]) for name, (prior, rows) in priors.items()]
    for name, prior, density, values in [*terms, ("prior_scale", prior_scale, stats.norm, z - 0.4)]:
        logs, weights = (LOGS, LOG_WEIGHTS) if prior else (np.zeros(1), 0.0)
        scaled = density.logpdf(values[..., None] / np.exp(logs)) - logs
        log_masses += logsumexp(joint := scaled.sum(axis=1) + weights, axis=1)
        if prior:
            given[name] = [softmax(joint, axis=1) @ np.exp(k * logs) for k in (1, 2)]
    given |= {"parameter": (m, m**2), "square": (m[:, 0] ** 2, m[:, 0] ** 4)}
    masses = softmax(log_masses)
    return {k: (masses @ a, masses @ b - (masses @ a) ** 2) for k, (a, b) in given.items()}


def assert_within_errors(result, exact, largest_error=0.35):
    """The quadrature itself is right to half a percent."""
    found = {"parameter": result, **result.hyperparameters, **result.quantities}
    for name, each in found.items():
        mean, variance = exact[name]
        for value, error, truth, scale in (
            (each.mean, each.error if each is not result else each.mean_error, mean, variance**0.5),
            (each.variance, each.variance_error, variance, variance),
        ):
            value, error = (np.array(x[:] if each is result else x) for x in (value, error))
            limit = 4 * np.linalg.norm(error) + 0.005 * np.linalg.norm(scale)
            assert np.linalg.norm(value - truth) < limit, name
            assert np.linalg.norm(error) < largest_error * np.linalg.norm(scale), name


SQUARE = {"quantities": {"square": lambda m: m[0] ** 2}}


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("robust", {"noise": PRIOR}),
        ("robust", {"noise": PRIOR, "prior_scale": PRIOR}),
        ("robust", {"noise": PRIOR, "coarse": curved(0.2)}),
        # The bound's exponential magnifies the models' gap in the tails, so this one is closer.
        ("robust, bounded", {"noise": PRIOR, "coarse": curved(0.29), **SQUARE}),
        ("grouped", {"noise": [PRIOR, PRIOR], "coarse": curved(0.2)}),
        ("robust groups", {"noise": [None, PRIOR], "prior_scale": PRIOR}),
        ("plain", {"prior_scale": PRIOR, "noise": PRIOR, "coarse": curved(0.2), **SQUARE}),
        ("joint", {"noise": [PRIOR, PRIOR], "coarse": psvgd.joint(*experiments(0.2))}),
        ("joint of robust", {"noise": PRIOR}),
        ("robust, bounded joint", {}),
        ("facies of bounded", {}),
        ("bounded facies", {"noise": PRIOR}),
        ("bounded uniform", {"coarse": curved(0.2)}),
    ],
    ids=lambda each: each if isinstance(each, str) else ", ".join(each),
)
def test_abilities_combine(variant, options):
    model, *parts = VARIANTS[variant]
    result = sample(model, tolerance=0.05, n_particles=32, **options)
    assert result.converged
    assert (result.summary()["weight_variance"] is not None) == ("coarse" in options)
    assert_within_errors(result, by_quadrature(*parts, **options))


@pytest.mark.parametrize(
    ("variant", "options"),
    [
        ("plain", {"noise": PRIOR, **SQUARE}),
        ("robust groups", {"noise": [PRIOR, PRIOR]}),
        ("joint", {"noise": PRIOR}),
        ("plain", {"noise": PRIOR, "prior_scale": PRIOR}),
    ],
)
def test_laplace_combines_within_its_own_error(variant, options):
    model, *parts = VARIANTS[variant]
    result = sample(model, method="laplace", **options)
    assert_within_errors(result, by_quadrature(*parts, **options), largest_error=1.0)


def test_a_start_goes_with_an_unknown_prior_scale():
    model, *parts = VARIANTS["plain"]
    start = sample(model, method="laplace")
    result = sample(model, start=start, prior_scale=PRIOR, tolerance=0.05)
    assert result.converged
    assert_within_errors(result, by_quadrature(*parts, prior_scale=PRIOR))


def prior_on(space, length=1.0):
    gamma, delta = hp.BiLaplacianComputeCoefficients(1.0, 0.6 * length, 2)
    return hp.BiLaplacianPrior(space, gamma, delta, robin_bc=True)


def source_model(cells, wells=level_models.WELLS):
    """The head is 1 plus a linear function of the parameter."""
    space = models.space(models.square(cells=cells))
    problem = models.problem_of(space, space, models.source)
    model = models.observed(problem, prior_on(space), wells[:, :2], noise=0.02)
    model.misfit.d[:] = 1 + 0.2 * wells[:, 0] + 0.03 * wells[:, 2]
    return model


@pytest.fixture(scope="module")
def linear_parts():
    model = source_model(16)
    x, columns = model.generate_vector(), []
    for unit in np.eye(x[hp.PARAMETER].size()):
        x[hp.PARAMETER][:] = unit
        model.solveFwd(x[hp.STATE], x)
        columns.append(scipy_matrix(model.misfit.B) @ x[hp.STATE].get_local() - 1)

    def covariance_at(length):
        prior = prior_on(model.prior.Vh, length)
        root = np.linalg.inv(prior.A.array())
        return root @ prior.M.array() @ root

    return np.transpose(columns) / 0.02, (model.misfit.d.get_local() - 1) / 0.02, covariance_at


@pytest.mark.parametrize(
    ("unknowns", "cells"),
    [(["noise", "prior_scale"], None), (["correlation_length"], None), (["prior_scale"], 6)],
)
def test_short_vectors_keep_hyperparameters_and_quantities(
    unknowns, cells, linear_parts, monkeypatch
):
    level_models.coarsen_small_meshes(monkeypatch.setattr)
    priors, corner = dict.fromkeys(unknowns, PRIOR), {"corner": lambda m: m[0]}
    coarse = cells and source_model(cells)
    result = sample(source_model(16), coarse=coarse, quantities=corner, tolerance=0.05, **priors)
    assert result.converged
    assert result.summary()["weight_variance"] is not None
    assert max(row.get("sampled_dimension", 0) for row in result.history) < 289 / 2
    exact = quadrature(*linear_parts, priors)
    assert_within_errors(result, exact | {"corner": [each[0] for each in exact["parameter"]]})
    kept = result.expectation(corner["corner"]).values
    assert result.quantities["corner"].values == pytest.approx(kept, abs=1e-4)


def test_a_joint_model_gets_levels_and_a_lone_unknown_noise(linear_parts, monkeypatch):
    level_models.coarsen_small_meshes(monkeypatch.setattr)
    model = psvgd.joint(*(source_model(16, each) for each in np.split(level_models.WELLS, 3)))
    result = sample(model, noise=PRIOR, tolerance=0.1, n_particles=32)
    assert result.converged
    assert result.summary()["weight_variance"] is not None
    assert_within_errors(result, quadrature(*linear_parts, {"noise": PRIOR}))
