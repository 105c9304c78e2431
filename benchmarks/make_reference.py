"""Write a reference posterior for simulated data, by textbook Hamiltonian Monte Carlo.

    python benchmarks/make_reference.py subsurface 32 --evaluations 2000000 --output references

It shares only the model with `sample`: its matrices are dense, and its moments are plain averages.
"""

import argparse
from pathlib import Path

import numpy as np
from references import pde_problem
from scipy.optimize import minimize

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.parallel import limited_threads

N_BATCHES, N_WARM_UP = 40, 400
PATH_LENGTH, ACCEPTANCE = 2.5, 0.85


class DenseChain:
    """A chain in coordinates z whose prior is standard normal; `power` tempers the likelihood."""

    def __init__(self, model, seed=0):
        self.target, self.random = as_problem(model), np.random.default_rng(seed)
        covariance = self.target.prior.covariance(np.eye(self.target.space.dimension))
        self.root = np.linalg.cholesky((covariance + covariance.T) / 2)
        self.n_evaluations = 0

    def field(self, z):
        return self.target.prior.mean + self.root @ z

    def solve(self, z):
        """Return z, the log-likelihood and its gradient."""
        self.n_evaluations += 1
        values, gradients = self.target.evaluate(self.field(z)[None])
        return z, np.nan_to_num(values[0], nan=-np.inf), gradients[0] @ self.root

    def summit(self):
        def cost(z):
            _, value, slope = self.solve(z)
            return min(z @ z / 2 - value, 1e100), z - slope

        return minimize(cost, np.zeros(len(self.root)), jac=True, method="L-BFGS-B").x

    def hessian(self, z):
        return self.target.curvature(self.field(z), self.root.T.copy()) @ self.root

    def move(self, state, scale, step, power=1.0):
        """Return the next state and the acceptance rate; `scale` is a root of the inverse mass."""
        first = speed = self.random.normal(size=len(scale))
        (z, value, slope), size = state, step * self.random.uniform(0.4, 1.2)
        for _ in range(int(np.ceil(PATH_LENGTH / step * self.random.uniform(0.5, 1.2)))):
            speed = speed + size / 2 * ((power * slope - z) @ scale)
            z, value, slope = self.solve(z + size * scale @ speed)
            speed = speed + size / 2 * ((power * slope - z) @ scale)
            if not speed @ speed < 1e6:
                return state, 0.0
        rise = power * (value - state[1]) - (z @ z - state[0] @ state[0]) / 2
        rate = np.exp(min(rise - (speed @ speed - first @ first) / 2, 0.0))
        return (z, value, slope) if self.random.random() < rate else state, rate


def inverse_root(hessian):
    values, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    return axes / np.sqrt(1 + values.clip(0))


def reference(model, n_evaluations):
    chain = DenseChain(model)
    state, step = chain.solve(chain.summit()), 0.2
    hessians = [chain.hessian(state[0])]
    for i in range(N_WARM_UP):
        if i % 25 == 0:
            hessians.append(chain.hessian(state[0]))
            scale = inverse_root(np.mean(hessians, axis=0))
        state, rate = chain.move(state, scale, step)
        step *= np.exp((rate - ACCEPTANCE) / np.sqrt(5 + i))
    draws = []
    while chain.n_evaluations < n_evaluations or len(draws) % N_BATCHES:
        state, _ = chain.move(state, scale, step)
        field = chain.field(state[0])
        draws.append(np.append(field, model.predict(chain.problem.space.wrap(field))))
    found, size = {}, len(chain.root)
    for prefix, part in (
        ("", np.array(draws)[:, :size]),
        ("predictive_", np.array(draws)[:, size:]),
    ):
        for name, terms in (("mean", part), ("variance", (part - part.mean(axis=0)) ** 2)):
            batches = terms.reshape(N_BATCHES, -1, part.shape[1]).mean(axis=1)
            found[prefix + name] = batches.mean(axis=0)
            found[f"{prefix}{name}_error"] = batches.std(axis=0, ddof=1) / np.sqrt(N_BATCHES)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", choices=["elliptic", "subsurface"])
    parser.add_argument("cells", type=int)
    parser.add_argument("--noise", type=float, help="standard deviation; default: the problem's")
    parser.add_argument("--evaluations", type=int, default=500_000)
    parser.add_argument("--name", help="default PROBLEM_CELLS")
    parser.add_argument("--output", type=Path, default=Path("references"))
    arguments = parser.parse_args()
    model = pde_problem(arguments.problem).build(arguments.cells, noise=arguments.noise)
    with limited_threads():
        moments = reference(model, arguments.evaluations)
    data = {"cells": arguments.cells, "targets": model.points, "data": model.values}
    arguments.output.mkdir(parents=True, exist_ok=True)
    name = arguments.name or f"{arguments.problem}_{arguments.cells}"
    np.savez(arguments.output / name, **moments, **data, sigma=model.noise, format_version=1)
    scale = np.linalg.norm(moments["variance"] ** 0.5), np.linalg.norm(moments["variance"])
    for moment, size in zip(("mean", "variance"), scale, strict=True):
        print(f"error of the {moment}: {np.linalg.norm(moments[f'{moment}_error']) / size:.3f}")
