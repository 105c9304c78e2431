"""What the FEniCSx tests share. Importing this skips a test file where dolfinx is absent."""

import os
from pathlib import Path

import numpy as np
import pytest
import support
from scipy import special, stats

# Not "dolfinx": this folder can pass for that.
pytest.importorskip("dolfinx.fem.petsc", reason="dolfinx is not installed")

HERE = Path(__file__).parent
FACTOR_PRIOR, FACTORS = stats.lognorm(0.4), np.exp(np.linspace(-1.6, 1.6, 33))


def hippylibx():
    return pytest.importorskip("hippylibX", reason="hIPPYlibX is not on PYTHONPATH")


def launch(*arguments, env=(), **options):
    """Start a script, which finds hIPPYlibX where this process does."""
    folders = [HERE, support.ROOT, support.ROOT / "tests", os.environ.get("PYTHONPATH", HERE)]
    path = os.pathsep.join(map(str, folders))
    return support.launch(*arguments, env={"PYTHONPATH": path, **dict(env)}, **options)


def run(*arguments, **options):
    return support.finish(launch(*arguments, **options))


def draws(target, count, scale=1.0):
    streams = [np.random.default_rng(i) for i in range(count)]
    return target.prior.mean + scale * target.prior.draw(streams)


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def gradient_error(likelihood, point, direction, step=1e-5):
    """Return the gradient's relative difference from central differences of the cost."""
    values, gradients = likelihood.evaluate(point + np.outer([0, step, -step], direction))
    return abs(gradients[0] @ direction * 2 * step / (values[1] - values[2]) - 1)


def dense(form):
    from dolfinx import fem

    return fem.assemble_matrix(fem.form(form)).to_dense()


def over_the_factor(given):
    """Return the parameter's mean and variance, and the factor's mean, under `FACTOR_PRIOR`.

    `given` maps a factor to a mean, a variance and a log-evidence.
    """
    means, variances, evidences = map(np.array, zip(*map(given, FACTORS), strict=True))
    weights = special.softmax(evidences + FACTOR_PRIOR.logpdf(FACTORS) + np.log(FACTORS))
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2), weights @ FACTORS


def assert_is_near(estimate, exact):
    assert estimate.mean == pytest.approx(exact, abs=4 * estimate.error + 2e-3)


def assert_within_errors(result, mean, variance):
    """The errors in the 2-norm are within three times those that the result reports."""
    for found, error, exact in (
        (result.mean, result.mean_error, mean),
        (result.variance, result.variance_error, variance),
    ):
        allowed = 3 * np.linalg.norm(error.array) + 2e-3 * np.linalg.norm(exact)
        assert np.linalg.norm(found.array - exact) <= allowed
