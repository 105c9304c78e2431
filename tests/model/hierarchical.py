"""Linear problems whose hyperparameters have a posterior by quadrature over the closed form."""

from functools import partial

import numpy as np
import scipy.stats

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.approximate.linearisation import linearise
from hippylib_psvgd.inference.ledger import Count
from hippylib_psvgd.model.hyperparameters import unknowns
from hippylib_psvgd.model.hyperparameters.fitting import fitted_coordinates

DEFAULTS = {
    "noise": scipy.stats.lognorm(np.log(10)),
    "prior_scale": scipy.stats.lognorm(np.log(3)),
    "correlation_length": scipy.stats.lognorm(np.log(3)),
}


def with_unknowns(model, **options):
    choose = partial(fitted_coordinates, linearise=partial(linearise, count=Count()))
    return unknowns.with_unknowns(as_problem(model), choose, **options)


def means_given(problem, points):
    """Return each hyperparameter's mean, given each point."""
    streams = [np.random.default_rng(0)] * len(points)
    laws = unknowns.given_points(problem, points, problem.evaluate(points)[0], streams)[0]
    return {name: each[:, 0] for name, each in laws.items()}


class Blurred:
    """Local averages of a random field on an interval; a finer grid keeps the same problem."""

    def __init__(self, size=40, n=30, noise=0.02, stated=1.0, scale=2.0, hessian=True):
        random, places = np.random.default_rng(0), (np.arange(size) + 0.5) / size
        self.prior_covariance = np.exp(-np.abs(places[:, None] - places) / 0.3)
        self.prior_mean = np.sin(3 * places)
        weights = np.exp(-0.5 * ((np.linspace(0, 1, n)[:, None] - places) / 0.1) ** 2)
        averages, modes = weights / weights.sum(axis=1, keepdims=True), np.arange(1, 21)
        truth = (random.normal(size=20) / modes) @ np.cos(np.pi * np.outer(modes, places))
        data = averages @ (self.prior_mean + scale * truth) + noise * random.normal(size=n)
        self.matrix, self.data = averages / (stated * noise), data / (stated * noise)
        self.model = psvgd.ArrayModel(
            self,
            psvgd.GaussianPrior(self.prior_mean, self.prior_covariance),
            batched=True,
            n_observations=n,
            hessian_action=(lambda _, v: self.matrix @ v @ self.matrix) if hessian else None,
        )

    def __call__(self, x):
        residual = self.data - x @ self.matrix.T
        return -0.5 * np.sum(residual**2, axis=-1), residual @ self.matrix

    def exact(self, **priors):
        offset = self.data - self.matrix @ self.prior_mean
        found = quadrature(self.matrix, offset, lambda _: self.prior_covariance, priors)
        found["parameter"] = (found["parameter"][0] + self.prior_mean, found["parameter"][1])
        return found


def quadrature(matrix, data, covariance_at, priors):
    """Return (mean, variance) of each factor and of the parameter, for data = matrix m + noise."""
    nodes, weights = dict.fromkeys(DEFAULTS, np.ones(1)), dict.fromkeys(DEFAULTS, np.ones(1))
    for name, prior in priors.items():
        prior = DEFAULTS[name] if prior == "unknown" else prior
        logs = np.linspace(-5, 5, 41 if name == "correlation_length" else 401)
        nodes[name], weights[name] = np.exp(logs), prior.pdf(np.exp(logs)) * np.exp(logs)
        weights[name] *= logs[1] - logs[0]
    noise, scale = np.meshgrid(nodes["noise"], nodes["prior_scale"], indexing="ij")
    noise, scale = noise.reshape(-1, 1), scale.reshape(-1, 1)
    prior_weights = np.outer(weights["noise"], weights["prior_scale"]).ravel()
    total, sums = 0.0, dict.fromkeys([*priors, "parameter"], 0.0)
    for length, weight in zip(*(d["correlation_length"] for d in (nodes, weights)), strict=True):
        covariance = covariance_at(length)
        signal, axes = np.linalg.eigh(matrix @ covariance @ matrix.T)
        gain, rotated = axes.T @ matrix @ covariance, data @ axes
        spread = noise**2 + scale**2 * np.maximum(signal, 0)
        evidence = np.exp(-0.5 * np.sum(rotated**2 / spread + np.log(spread), axis=1))
        mass = weight * prior_weights * evidence
        pull = scale**2 * rotated / spread
        second = np.einsum(
            "id,ij,jd->d", gain, pull.T @ (mass[:, None] * pull), gain, optimize=True
        )
        second += mass @ scale**2 * np.diag(covariance) - mass @ (scale**4 / spread) @ gain**2
        sums["parameter"] += np.array([mass @ pull @ gain, second])
        values = {"noise": noise[:, 0], "prior_scale": scale[:, 0], "correlation_length": length}
        for name in priors:
            sums[name] += np.array([np.sum(mass * values[name] ** k) for k in (1, 2)])
        total += mass.sum()
    found = {k: (v[0] / total, v[1] / total - (v[0] / total) ** 2) for k, v in sums.items()}
    return found | {"log_evidence": np.log(total)}


def misses(result, exact):
    """Return the errors of the means, in deviations, and the variances' relative errors."""
    found = {name: (each.mean, each.variance) for name, each in result.hyperparameters.items()}
    found["parameter"] = [np.array(each[:]) for each in (result.mean, result.variance)]
    return np.transpose(
        [
            (
                np.linalg.norm(mean - exact[name][0]) / np.sqrt(np.sum(exact[name][1])),
                np.linalg.norm(variance - exact[name][1]) / np.linalg.norm(exact[name][1]),
            )
            for name, (mean, variance) in found.items()
        ]
    )


class Ridge:
    """One datum sees a² + b, and one each a few more entries. All are mixed in every parameter."""

    BEND, NOISE, DATA = 0.1, 0.3, np.array([0.5, 1.0, -1.2, 0.4, -0.7, 1.5, -0.3])

    def __init__(self):
        self.axes = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 12)))[0]
        self.model = psvgd.ArrayModel(self, psvgd.GaussianPrior(np.zeros(12), 1.0), batched=True)

    def __call__(self, x):
        w = x @ self.axes
        pulls = np.zeros(w.shape)
        pulls[:, 1:8] = self.DATA - w[:, 1:8]
        pulls[:, 1] -= self.BEND * w[:, 0] ** 2
        squares = np.sum(pulls**2, axis=1)
        pulls[:, 0] = 2 * self.BEND * w[:, 0] * pulls[:, 1]
        return -0.5 * squares / self.NOISE**2, pulls @ self.axes.T / self.NOISE**2

    def exact(self, prior):
        """Return the parameter's mean and variance. Given the scale and a, the rest is Gaussian."""
        scale = prior.ppf(scipy.stats.norm.cdf(normal := np.linspace(-6, 6, 241)))[:, None, None]
        white = np.linspace(-7, 7, 561)[:, None]
        data = self.DATA - self.BEND * (scale * white) ** 2 * (np.arange(7) == 0)
        spread = scale**2 + self.NOISE**2
        logs = np.sum(data**2 / spread + np.log(spread), axis=2) + white.T**2 + normal[:, None] ** 2
        mass, gain = np.exp(-logs / 2) / np.exp(-logs / 2).sum(), scale**2 / spread
        means, variances = np.zeros((2, *mass.shape, 12))
        means[..., :1], means[..., 1:8] = scale * white, gain * data
        variances[..., 1:8], variances[..., 8:] = gain * self.NOISE**2, scale**2
        means, variances = means @ self.axes.T, variances @ self.axes.T**2
        mean = np.tensordot(mass, means)
        return mean, np.tensordot(mass, variances + (means - mean) ** 2)
