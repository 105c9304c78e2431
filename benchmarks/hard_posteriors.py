"""Small posteriors that are hard to sample or to judge, each with a known answer.

A case returns a batched log-likelihood with its gradient, the dimension, and the exact moments to
check as {(moment, coordinate): value}. The prior is standard normal.
"""

import numpy as np
from scipy import optimize, stats
from scipy.special import softmax

import hippylib_psvgd as psvgd

GRID = np.linspace(-9, 9, 100_001)


def _first(x, *columns):
    gradient = np.zeros_like(x)
    gradient[:, : len(columns)] = np.column_stack(columns)
    return gradient


def _linear_data(strengths, seed):
    random, size = np.random.default_rng(seed), len(strengths)
    return random.standard_normal(size) + random.standard_normal(size) / strengths**0.5


def steep_level_set():
    """A smoothed indicator of x0 > 0, observed as 1."""

    def f(x):
        u = 0.5 + 0.5 * np.tanh(5e3 * x[:, 0])
        return -2 * (u - 1) ** 2, _first(x, -4 * (u - 1) * 1e4 * u * (1 - u))

    return f, 10, {("mean", 0): np.sqrt(2 / np.pi) * np.tanh(1.0)}


def penalty_wall():
    """x1 < 0, written as a log-likelihood of -1e10."""

    def f(x):
        e = (x[:, 0] - 0.5) / 0.3
        return np.where(x[:, 1] > 0, -1e10, -0.5 * e**2), _first(x, -e / 0.3)

    return f, 10, {("mean", 1): -np.sqrt(2 / np.pi)}


def dropped_term():
    """The gradient forgets a weak datum, and passes the check."""

    def f(x):
        e = (x[:, :2] - [0.5, 2.0]) / [0.01, 1.0]
        return -0.5 * (e**2).sum(axis=1), _first(x, -e[:, 0] / 0.01)

    return f, 10, {("mean", 1): 1.0}


def loose_gradient():
    """The gradient loses its weakest 1e-3, as from a loose solver."""
    strengths = np.geomspace(1e6, 1, 20)
    data = _linear_data(strengths, 1)

    def f(x):
        e = x[:, :20] - data
        tail = np.sqrt(np.cumsum((strengths * e)[:, ::-1] ** 2, axis=1))[:, ::-1]
        kept = np.where(tail < 1e-3 * tail[:, :1], 0, -strengths * e)
        return -0.5 * (strengths * e**2).sum(axis=1), _first(x, *kept.T)

    return f, 50, {("variance", 19): 0.5}


def banana():
    """x1 - x0^2 is observed as 0."""

    def f(x):
        e = (x[:, 1] - x[:, 0] ** 2) / 0.3
        return -0.5 * e**2, _first(x, 2 * x[:, 0] * e / 0.3, -e / 0.3)

    weights = np.exp(-0.5 * GRID**2 - 0.5 * GRID**4 / 1.09)
    return f, 10, {("variance", 1): 0.09 / 1.09 + np.cov(GRID**2 / 1.09, aweights=weights, ddof=0)}


def _mixture(shares, centres, widths):
    shares, centres, widths = map(np.array, (shares, centres, widths))

    def f(x):
        z = (x[:, :1] - centres) / widths
        parts = -0.5 * z**2 + np.log(shares / widths)
        total = np.logaddexp(*parts.T)
        return total, _first(x, -(np.exp(parts - total[:, None]) * z / widths).sum(axis=1))

    spread = 1 + widths**2
    weights = shares * np.exp(-0.5 * centres**2 / spread) / np.sqrt(spread)
    return f, 10, {("mean", 0): np.average(centres / spread, weights=weights)}


def narrow_mode():
    """A narrow mode two prior deviations out holds 13%."""
    return _mixture((0.5, 0.5), (0.3, 2.0), (0.3, 0.02))


def two_modes():
    """Two far modes, 80:20."""
    return _mixture((0.8, 0.2), (1.0, -1.0), (0.05, 0.05))


def possible_outlier():
    """x0 + x1 reads 2 ± 0.001, or with a chance of 5% is junk. The likelihood is flat elsewhere."""

    def f(x):
        miss = 2 - x[:, 0] - x[:, 1]
        good = np.log(0.95) + stats.norm.logpdf(miss, 0, 0.001)
        either = np.logaddexp(good, np.log(0.005))
        slope = np.exp(good - either) * miss / 0.001**2
        return either - 2 * (x[:, 1] - x[:, 0]) ** 2, _first(
            x, *(slope + 4 * (x[:, ::-1] - x).T)[:2]
        )

    mass = 0.95 * stats.norm.pdf(2, 0, np.sqrt(2))
    return f, 2, {("mean", 0): mass / (mass + 0.005)}


def wall():
    """A Gaussian cut in half by a constraint."""

    def f(x):
        return np.where(x[:, 0] > 0, -np.inf, -0.5 * x[:, 0] ** 2 / 0.09), _first(
            x, -x[:, 0] / 0.09
        )

    return f, 10, {("mean", 0): -np.sqrt(0.09 / 1.09 * 2 / np.pi)}


def ridge():
    """A product of two parameters, observed to 3%."""

    def f(x):
        a, b = x[:, 0] + 2, x[:, 1] + 2
        e = (a * b - 3) / 0.1
        return -0.5 * e**2, _first(x, -e * b / 0.1, -e * a / 0.1)

    spread = (GRID + 2) ** 2 + 0.01
    weights = np.exp(-0.5 * GRID**2 - 0.5 * (3 - 2 * (GRID + 2)) ** 2 / spread) / np.sqrt(spread)
    return f, 10, {("variance", 0): np.cov(GRID, aweights=weights, ddof=0)}


def high_rank():
    """Linear, with 1,000 informed directions."""
    strengths = np.geomspace(1e4, 1, 1000)
    data = _linear_data(strengths, 1)

    def f(x):
        e = x[:, :1000] - data
        return -0.5 * (strengths * e**2).sum(axis=1), np.c_[-strengths * e, np.zeros_like(e)]

    return f, 2000, {("variance", i): 1 / (1 + strengths[i]) for i in (0, 500, 999)}


def unknown_noise():
    """20 parameters, 20 data, and the noise's logarithm as x0 - 2."""
    random = np.random.default_rng(4)
    forward = random.standard_normal((20, 20)) / 20**0.5
    data = forward @ random.standard_normal(20) + 0.1 * random.standard_normal(20)

    def f(x):
        level, e = x[:, 0] - 2, x[:, 1:] @ forward.T - data
        precision, squares = np.exp(-2 * level), (e**2).sum(axis=1)
        gradient = np.c_[precision * squares - 20, -precision[:, None] * e @ forward]
        return -20 * level - 0.5 * precision * squares, gradient

    axes, singular, _ = np.linalg.svd(forward)
    spread = singular**2 + np.exp(2 * (GRID - 2))[:, None]
    weights = np.exp(-0.5 * GRID**2 - 0.5 * (np.log(spread) + (data @ axes) ** 2 / spread).sum(1))
    return f, 21, {("mean", 0): np.average(GRID, weights=weights)}


def _moments(values, log_weights, coordinate):
    weights = softmax(log_weights)
    mean = weights @ values
    return {("mean", coordinate): mean, ("variance", coordinate): weights @ (values - mean) ** 2}


def heavy_tails():
    """Three coordinates, each observed once with Cauchy noise."""

    def each(x):
        e = (x - 0.5) / 0.1
        return -np.log1p(e**2), -20 * e / (1 + e**2)

    def f(x):
        values, slopes = each(x[:, :3])
        return values.sum(axis=1), _first(x, *slopes.T)

    return f, 10, _moments(GRID, each(GRID)[0] - GRID**2 / 2, 0)


def eight_schools():
    """Rubin's (1981) data, non-centred. The mean is 5 x0, and the spread exp(1 + x1)."""
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def f(x):
        spread = np.exp(1 + x[:, [1]])
        e = (effects - 5 * x[:, [0]] - spread * x[:, 2:]) / errors
        pull = e / errors
        slopes = np.c_[5 * pull.sum(1), (pull * spread * x[:, 2:]).sum(1), pull * spread]
        return -0.5 * (e**2).sum(axis=1), slopes

    logs = GRID[::50]
    covariances = (np.diag(errors**2 + np.exp(2 + 2 * each)) + 25 for each in logs)
    evidence = [stats.multivariate_normal(cov=each).logpdf(effects) for each in covariances]
    return f, 10, _moments(logs, evidence - logs**2 / 2, 1)


def poisson_process():
    """Counts at 60 times, with a log-rate that is a Gaussian process of 20 sine modes."""
    random, waves = np.random.default_rng(2), np.arange(1, 21)
    modes = 2.5 * np.sin(np.pi * np.outer(waves, np.linspace(0.01, 0.99, 60))) / waves[:, None]
    counts = random.poisson(np.exp(random.standard_normal(20) @ modes))

    def f(x):
        logs = x @ modes
        return (counts * logs - np.exp(logs)).sum(axis=-1), (counts - np.exp(logs)) @ modes.T

    # Importance sampling from a Student-t at the mode: its error is about 0.002 deviations.
    best = optimize.minimize(lambda x: (x @ x / 2 - f(x)[0], x - f(x)[1]), np.zeros(20), jac=True).x
    hessian = np.eye(20) + modes * np.exp(best @ modes) @ modes.T
    proposal = stats.multivariate_t(best, np.linalg.inv(hessian), df=20, seed=random)
    x = proposal.rvs(500_000)
    return f, 20, _moments(x[:, 0], f(x)[0] - (x**2).sum(axis=1) / 2 - proposal.logpdf(x), 0)


def growth_curve():
    """Logistic growth from 0.05, with the logs of its rate and capacity, seen before it levels."""
    times = np.linspace(0.5, 2.5, 8)

    def solve(x):
        rate, capacity = np.exp(0.5 * x[:, [0]]), np.exp(x[:, [1]])
        decay = np.exp(-rate * times)
        u = capacity / (1 + (20 * capacity - 1) * decay)
        scale = u**2 / capacity
        return u, scale * (20 * capacity - 1) * decay * rate * times / 2, scale * (1 - decay)

    data = solve(np.zeros((1, 2)))[0] + 0.02 * np.random.default_rng(0).standard_normal(8)

    def f(x):
        u, *slopes = solve(x)
        e = (u - data) / 0.02
        return -0.5 * (e**2).sum(axis=1), _first(x, *(-(e * s).sum(1) / 0.02 for s in slopes))

    x = np.dstack(np.meshgrid(np.linspace(-2, 3, 700), np.linspace(-4, 6, 700))).reshape(-1, 2)
    heights = f(x)[0] - (x**2).sum(axis=1) / 2
    return f, 2, _moments(x[:, 0], heights, 0) | _moments(x[:, 1], heights, 1)


CASES = {
    case.__name__: case
    for case in (
        steep_level_set,
        penalty_wall,
        dropped_term,
        loose_gradient,
        banana,
        narrow_mode,
        two_modes,
        possible_outlier,
        wall,
        ridge,
        high_rank,
        unknown_noise,
        heavy_tails,
        eight_schools,
        poisson_process,
        growth_curve,
    )
}


def array_model(f, dimension):
    return psvgd.ArrayModel(f, psvgd.GaussianPrior(np.zeros(dimension), 1.0), batched=True)


def disguised(f, dimension, seed):
    """Return the model in rotated, rescaled and shifted variables, and the map back from those."""
    random = np.random.default_rng(seed)
    mixing = stats.ortho_group.rvs(dimension, random_state=random)
    mixing, shift = mixing * 10 ** random.uniform(-1, 1, dimension), random.normal(size=dimension)
    inverse = np.linalg.inv(mixing)

    def back(y):
        return (y - shift) @ inverse

    def likelihood(y):
        values, slopes = f(back(y))
        return values, slopes @ inverse.T

    prior = psvgd.GaussianPrior(shift, mixing.T @ mixing)
    return psvgd.ArrayModel(likelihood, prior, batched=True), back
