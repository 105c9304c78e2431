"""A second opinion on elliptic_16_sharp's variance, from textbook HMC that shares only the model.

Adding a constant to m changes no observation, so m's spatial average keeps its prior variance of
exactly 1, independently of the rest. Only the rest is sampled here, with far less noise.
"""

import numpy as np
from references import Reference

import hippylib_psvgd as psvgd
from hippylib_psvgd.targets import as_target


def measure(n_draws=12_000, n_steps=10):
    reference = Reference("elliptic_16_sharp")
    target, result = (
        as_target(reference.model),
        psvgd.sample(reference.model, seed=7, progress=False),
    )
    covariance = target.covariance(np.eye(target.dimension))
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    average = target.precision(np.ones((1, target.dimension)))[0]

    def log_density(z):
        value, gradient = target.evaluate((root @ z)[None])
        return value[0] - z @ z / 2, gradient[0] @ root - z

    # Our draws set the start and the mass matrix, on which the answer does not depend.
    ours = np.linalg.solve(root, result.expectation(target.unwrap).values.T).T
    gradients = np.array([log_density(z)[1] + z for z in ours[::2]])
    stiffness, axes = np.linalg.eigh(gradients.T @ gradients / len(gradients))
    scale, random = axes / np.sqrt(1 + stiffness.clip(0)), np.random.default_rng(0)
    state, draws = (ours[0], *log_density(ours[0])), []
    for _ in range(n_draws):
        first, step = random.normal(size=target.dimension), random.uniform(0.1, 0.3)
        (z, value, slope), speed = state, first
        for _ in range(n_steps):
            speed = speed + step / 2 * (slope @ scale)
            z = z + step * scale @ speed
            value, slope = log_density(z)
            speed = speed + step / 2 * (slope @ scale)
        if np.log(random.random()) < value - speed @ speed / 2 - state[1] + first @ first / 2:
            state = z, value, slope
        draws.append(root @ state[0] - average @ root @ state[0])

    variance = 1 + np.var(draws, axis=0)
    gaps = {
        "its standard error": np.std([b.var(0) for b in np.split(np.array(draws), 20)], 0)
        / 20**0.5,
        "from ours": variance - target.unwrap(result.variance),
        "from the reference": variance - reference.exact["variance"],
    }
    return {name: np.linalg.norm(gap) / np.linalg.norm(variance) for name, gap in gaps.items()}


def cross_check(ledger, _):
    ledger.table("cross_check", [ledger.case("cross check", measure)])
