"""hIPPYlib's own Laplace approximation and MCMC kernels, run as its tutorials run them."""

import time

import hippylib as hp
import numpy as np
from references import MEASURES, Reference

TARGETS = dict(zip(MEASURES, (0.02, 0.02, 0.05), strict=True))
STEP_SIZES = {
    "gpCN": ("s", (0.15, 0.3, 0.5, 0.7, 0.9)),
    "pCN": ("s", (0.01, 0.02, 0.05, 0.1, 0.2, 0.4)),
    "MALA": ("delta_t", (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)),
}
N_BATCHES = 20


def laplace(model):
    """Find the MAP point by Newton-CG, and the low-rank Hessian there by a double pass."""
    solver = hp.ReducedSpaceNewtonCG(model)
    solver.parameters["print_level"], solver.parameters["max_iter"] = -1, 50
    x = solver.solve([None, model.prior.mean.copy(), None])
    model.setPointForHessianEvaluations(x, gauss_newton_approx=False)
    rank = min(60, model.prior.mean.size() - 10)
    probes = hp.MultiVector(x[hp.PARAMETER], rank + 10)
    hp.parRandom.normal(1.0, probes)
    hessian = hp.ReducedHessian(model, misfit_only=True)
    values, vectors = hp.doublePassG(hessian, model.prior.R, model.prior.Rsolver, probes, rank)
    gaussian = hp.GaussianLRPosterior(model.prior, values, vectors)
    gaussian.mean = x[hp.PARAMETER]
    return gaussian


def make_kernel(name, model, gaussian, size):
    kernels = {"pCN": hp.pCNKernel, "MALA": hp.MALAKernel}
    kernel = hp.gpCNKernel(model, gaussian) if name == "gpCN" else kernels[name](model)
    kernel.parameters[STEP_SIZES[name][0]] = size
    return kernel


class Tracer:
    """Keeps each batch's sums, and the squared jumps."""

    def __init__(self, model, n_steps):
        self.observe, self.length = model.misfit.B, max(n_steps // N_BATCHES, 1)
        self.count, self.jumps, self.last, self.sums = 0, 0.0, None, []

    def append(self, current, _):
        both = np.concatenate([current.m.get_local(), (self.observe * current.u).get_local()])
        if self.count % self.length == 0:
            self.sums.append(np.zeros((2, len(both))))
        self.sums[-1] += np.array([both, both**2]) / self.length
        self.jumps += 0.0 if self.last is None else np.sum((both - self.last) ** 2)
        self.last, self.count = both, self.count + 1


def run_chain(kernel, start, n_steps):
    chain, tracer = hp.MCMC(kernel), Tracer(kernel.model, n_steps)
    chain.parameters.update(number_of_samples=n_steps, burn_in=1, print_progress=1, print_level=0)
    chain.run(start, tracer=tracer)
    return tracer


def measure_laplace(name):
    """Its predictive variance comes from 2,000 of its draws pushed through the model."""
    stock, tuned = Reference(name, tuned=False), Reference(name)
    began = time.perf_counter()
    gaussian = laplace(stock.model)
    seconds = time.perf_counter() - began
    # hIPPYlib's exact prior variance takes one solve an entry; this is the same, and not timed.
    variance = gaussian.mean.copy()
    gaussian.Hlr.LowRankHinv.get_diagonal(variance)
    variance = tuned.model.prior.exact_variance() - variance.get_local()
    predicted = None
    if tuned.predict:
        kernel = hp.ISKernel(tuned.model, laplace(tuned.model))
        predicted = np.var([tuned.predict(kernel.proposal(None)) for _ in range(2000)], axis=0)
    solves = sum(stock.model.problem.n_calls.values())
    return {
        "evaluations": solves,
        "seconds": seconds,
        **stock.errors(gaussian.mean, variance, predicted),
    }


def measure_chain(name, kernel_name, n_steps):
    """Run the chain on the tuned model, where it is the same chain as on the stock one.

    The step size is the one with the longest jumps in pilot runs, which are not charged.
    """
    np.random.seed(1)
    tuned = Reference(name)
    gaussian, n_steps = laplace(tuned.model), n_steps // N_BATCHES * N_BATCHES
    start = run_chain(make_kernel("gpCN", tuned.model, gaussian, 0.3), gaussian.mean, 200).last
    typical, size = gaussian.mean.copy(), gaussian.mean.size()
    typical[:] = start[:size]

    def run(step, length):
        return run_chain(make_kernel(kernel_name, tuned.model, gaussian, step), typical, length)

    pilots = {step: run(step, 300).jumps / 300 for step in STEP_SIZES[kernel_name][1]}
    for step in sorted(pilots, key=pilots.get, reverse=True)[:2]:
        tracer = run(step, n_steps)
        if tracer.jumps / n_steps > 0.7 * pilots[step]:  # Else it stuck, and gets a second chance.
            break
    batches = np.array(tracer.sums)
    mean = batches[:, 0].mean(axis=0)
    spreads = batches[:, 1] - 2 * mean * batches[:, 0] + mean**2
    variance = spreads.mean(axis=0)
    found = tuned.errors(mean[:size], variance[:size], variance[size:] if tuned.predict else None)

    def scatter(values, scale, part):
        return np.sqrt(values[:, part].var(0, ddof=1).sum() / N_BATCHES) / np.linalg.norm(
            scale[part]
        )

    field, wells = slice(size), slice(size, None)
    chance = [
        scatter(batches[:, 0], np.sqrt(variance), field),
        scatter(spreads, variance, field),
        scatter(spreads, variance, wells),
    ]
    # Batch means are steadier than one run's errors, unless the chain is too short for them.
    typical_errors = {
        m: c if found[m] < 2 * c else found[m] for m, c in zip(found, chance, strict=False)
    }
    needed = n_steps * max((typical_errors[m] / TARGETS[m]) ** 2 for m in found)

    return {"evaluations": n_steps, "step": step, "needed": needed, **found}


def measure_pace(name, kernel_name, step):
    """Time a chain's set-up and its steps on the stock model."""
    model, began = Reference(name, tuned=False).model, time.perf_counter()
    gaussian = laplace(model) if kernel_name == "gpCN" else None
    set_up = time.perf_counter() - began
    kernel = make_kernel(kernel_name, model, gaussian, step)
    run_chain(kernel, model.prior.mean, 2)
    began = time.perf_counter()
    run_chain(kernel, model.prior.mean, 98)
    return {"set_up": set_up, "per_step": (time.perf_counter() - began) / 100}
