"""Families of hard shapes, from which a number draws one posterior with exact moments.

A shape is a likelihood of one or two standard normal coordinates, so quadrature is exact. A few
shapes and some linear data inform a prior that is turned at random and whose spectrum decays.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special, stats

import hippylib_psvgd as psvgd


@dataclass
class Shape:
    size: int
    log_likelihood: object
    """Maps `size` arrays of coordinates to its values, then its derivative in each."""

    def moments(self):
        axis = np.linspace(-7, 7, 56_001 if self.size == 1 else 1401)
        grid = [each.ravel() for each in np.meshgrid(*[axis] * self.size)]
        with np.errstate(all="ignore"):
            weights = special.softmax(self.log_likelihood(*grid)[0] - sum(x**2 for x in grid) / 2)
        return np.array(grid) @ weights, np.atleast_2d(np.cov(grid, aweights=weights, ddof=0))


@dataclass
class Case:
    model: object
    mean: np.ndarray
    variance: np.ndarray
    coordinates: tuple = None
    """A matrix that gives the shapes' own coordinates, with their means and their variances."""


def measured(size, forward, datum, noise):
    def log_likelihood(*x):
        value, *slopes = forward(*x)
        pull = (datum - value) / noise**2
        return pull * (value - datum) / 2, *(pull * slope for slope in slopes)

    return Shape(size, log_likelihood)


def among_linear_data(shapes, random):
    n_linear, size = random.choice([0, 5, 15]), random.choice([25, 50])
    noises = 10 ** random.uniform(-1.7, -0.2, n_linear)
    data = random.normal(size=n_linear) * np.hypot(1, noises)
    ends = np.cumsum([shape.size for shape in shapes])
    k, turn = ends[-1], stats.ortho_group.rvs(size, random_state=random)
    root = turn / (1 + np.arange(size) / random.uniform(2, 8))
    whiten = np.linalg.inv(root).T[:, : k + n_linear]

    def log_likelihood(x):
        *parts, linear = np.split(x @ whiten, ends, axis=1)
        found = [shape.log_likelihood(*part.T) for shape, part in zip(shapes, parts, strict=True)]
        pulls = (data - linear) / noises**2
        values = sum(each[0] for each in found) + np.sum(pulls * (linear - data), axis=1) / 2
        return values, np.column_stack([*(s for each in found for s in each[1:]), pulls]) @ whiten.T

    means, covariances = zip(*(shape.moments() for shape in shapes), strict=True)
    mean = np.r_[np.concatenate(means), data / (1 + noises**2), np.zeros(size - k - n_linear)]
    others = np.r_[noises**2 / (1 + noises**2), np.ones(size - k - n_linear)]
    covariance = linalg.block_diag(*covariances, np.diag(others))
    prior = psvgd.GaussianPrior(np.zeros(size), root @ root.T)
    return Case(
        psvgd.ArrayModel(log_likelihood, prior, batched=True),
        root @ mean,
        np.diag(root @ covariance @ root.T),
        (whiten[:, :k], mean[:k], np.diag(covariance)[:k]),
    )


def ridge(random):
    a, b, noise = (
        random.uniform(0.3, 1),
        random.uniform(-0.5, 0.5),
        10 ** random.uniform(-1.2, -0.4),
    )

    def parabola(u, v):
        return v - a * u**2 - b * u, -2 * a * u - b, np.ones_like(v)

    def wave(u, v):
        return v - a * np.sin(1.5 * u + b), -1.5 * a * np.cos(1.5 * u + b), np.ones_like(v)

    def arc(u, v):
        distance = np.hypot(u - 1 - a, v - b) + 1e-12
        return distance - 1.8, (u - 1 - a) / distance, (v - b) / distance

    forward = [parabola, parabola, wave, arc][random.integers(4)]
    return measured(2, forward, random.uniform(-0.7, 0.7), noise)


def saturation(random):
    rate, gap = random.uniform(1, 3.5), random.uniform(0.05, 0.3)

    def step(u):
        return np.tanh(rate * u), rate * (1 - np.tanh(rate * u) ** 2)

    def decay(u):
        return 1 - np.exp(-rate * u / 2), rate / 2 * np.exp(-rate * u / 2)

    # The level that it saturates at lies 2 to 5 noise deviations beyond the datum.
    return measured(1, [step, step, decay][random.integers(3)], 1 - gap, gap / random.uniform(2, 5))


def product(random):
    a, b = random.uniform(0, 2, 2)
    datum, noise = np.prod(random.normal([a, b], 0.7)), 10 ** random.uniform(-1.1, -0.4)
    return measured(2, lambda u, v: ((u + a) * (v + b), v + b, u + a), datum, noise)


def funnel(random):
    rate, datum, noise = random.uniform(0.4, 1), random.normal(0, 0.7), random.uniform(0.15, 0.5)

    def unknown_scale(u, v):
        return v * np.exp(rate * u), rate * v * np.exp(rate * u), np.exp(rate * u)

    def unknown_noise(u, v):
        pull = (datum - v) / noise**2 * np.exp(-2 * rate * u)
        return pull * (v - datum) / 2 - rate * u, rate * (pull * (datum - v) - 1), pull

    return (
        Shape(2, unknown_noise)
        if random.random() < 0.5
        else measured(2, unknown_scale, datum, noise)
    )


def several_modes(random):
    centre, frequency = random.uniform(-0.5, 0.5), random.uniform(2, 3.5)
    if random.random() < 0.7:
        datum, noise = random.uniform(0.5, 1.5), random.uniform(0.05, 0.2)
        return measured(1, lambda u: ((u - centre) ** 2, 2 * (u - centre)), datum, noise)

    def cycles(u):
        return np.cos(frequency * u) + u / 4, 1 / 4 - frequency * np.sin(frequency * u)

    return measured(1, cycles, centre, random.uniform(0.08, 0.2))


def skewed_prior(random):
    law = [
        stats.lognorm(random.uniform(0.4, 1)),
        stats.gamma(random.uniform(0.5, 3)),
        stats.loguniform(10 ** random.uniform(-5, -1), 1),
        stats.beta(*random.uniform(0.5, 3, 2)),
    ][random.integers(4)]
    n_observed, size = random.integers(1, 6), random.integers(7, 14)
    noises = np.r_[
        law.std() * 10 ** random.uniform(-1.3, 0, n_observed), [1e100] * (size - n_observed)
    ]
    data = law.rvs(size, random_state=random) + np.minimum(noises, 10) * random.normal(size=size)
    z = np.linspace(-7.5, 7.5, 30_001)[:, None]
    x = np.where(z < 0, law.ppf(special.ndtr(z)), law.isf(special.ndtr(-z)))
    weights = special.softmax(-(z**2 + ((x - data) / noises) ** 2) / 2, axis=0)
    mean = np.sum(weights * x, axis=0)

    def log_likelihood(x):
        return -np.sum(((x - data) / noises) ** 2, axis=1) / 2, (data - x) / noises**2

    model = psvgd.ArrayModel(log_likelihood, psvgd.IndependentPrior(law, size), batched=True)
    return Case(model, mean, np.sum(weights * (x - mean) ** 2, axis=0))


def family_of(shape, most):
    return lambda random: among_linear_data(
        [shape(random) for _ in range(random.integers(1, most + 1))], random
    )


FAMILIES = {
    "ridges": family_of(ridge, 3),
    "saturations": family_of(saturation, 3),
    "products": family_of(product, 2),
    "funnels": family_of(funnel, 2),
    "modes": family_of(several_modes, 2),
    "skewed priors": skewed_prior,
}


def case(family, number):
    return FAMILIES[family](np.random.default_rng([list(FAMILIES).index(family), number]))


def misses(case, result):
    """Return each moment's miss, its error and its scale; then the same of `expectation`."""
    found = [(result.mean, result.mean_error, result.variance, result.variance_error)]
    exact = [(case.mean, case.variance)]
    if case.coordinates is not None:
        own = result.expectation(lambda x: x @ case.coordinates[0])
        found.append((own.mean, own.error, own.variance, own.variance_error))
        exact.append(case.coordinates[1:])
    return [
        np.array(
            [np.r_[m - mean, v - variance], np.r_[m_error, v_error], np.r_[variance**0.5, variance]]
        )
        for (m, m_error, v, v_error), (mean, variance) in zip(found, exact, strict=True)
    ]
