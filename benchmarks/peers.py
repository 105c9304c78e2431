"""hIPPYlib's own Laplace approximation and gpCN chain, run as its tutorials run them."""

import time

import hippylib as hp
import numpy as np
from references import MEASURES, Reference

TARGETS = dict(zip(MEASURES, (0.02, 0.025, 0.05), strict=True))
STEP_SIZES = (0.15, 0.3, 0.5, 0.7, 0.9)
BATCH, PILOT_STEPS = 500, 500
N_EIGENPAIRS, OVERSAMPLING = 100, 20


def laplace(model):
    """Find the MAP point by Newton-CG, and the low-rank Hessian there by a double pass."""
    solver = hp.ReducedSpaceNewtonCG(model)
    solver.parameters["print_level"], solver.parameters["max_iter"] = -1, 50
    x = solver.solve([None, model.prior.mean.copy(), None])
    model.setPointForHessianEvaluations(x, gauss_newton_approx=False)
    n_data = sum(each.d.size() for each in getattr(model.misfit, "misfits", [model.misfit]))
    rank = min(N_EIGENPAIRS, n_data, model.prior.mean.size() - OVERSAMPLING)
    probes = hp.MultiVector(x[hp.PARAMETER], rank + OVERSAMPLING)
    hp.parRandom.normal(1.0, probes)
    hessian = hp.ReducedHessian(model, misfit_only=True)
    values, vectors = hp.doublePassG(hessian, model.prior.R, model.prior.Rsolver, probes, rank)
    gaussian = hp.GaussianLRPosterior(model.prior, values, vectors)
    gaussian.mean = x[hp.PARAMETER]
    return gaussian


class Tracer:
    """Keeps each batch's sums, and the squared jumps."""

    def __init__(self, model):
        self.observe, self.count, self.jumps, self.last, self.sums = (
            model.misfit.B,
            0,
            0.0,
            None,
            [],
        )

    def append(self, current, _):
        both = np.concatenate([current.m.get_local(), (self.observe * current.u).get_local()])
        if self.count % BATCH == 0:
            self.sums.append(np.zeros((2, len(both))))
        self.sums[-1] += np.array([both, both**2]) / BATCH
        self.jumps += 0.0 if self.last is None else np.sum((both - self.last) ** 2)
        self.last, self.count = both, self.count + 1


def run_chain(model, gaussian, step, start, n_steps):
    kernel = hp.gpCNKernel(model, gaussian)
    kernel.parameters["s"] = step
    chain, tracer = hp.MCMC(kernel), Tracer(model)
    chain.parameters.update(number_of_samples=n_steps, burn_in=1, print_progress=1, print_level=0)
    chain.run(start, tracer=tracer)
    return tracer


def measure_laplace(name):
    """Its predictive variance comes from 2,000 of its draws pushed through the model."""
    stock, accelerated = Reference(name, tuned=False), Reference(name)
    gaussian = laplace(stock.model)
    # hIPPYlib's exact prior variance takes one solve an entry; this is the same.
    variance = gaussian.mean.copy()
    gaussian.Hlr.LowRankHinv.get_diagonal(variance)
    variance = accelerated.model.prior.exact_variance() - variance.get_local()
    kernel = hp.ISKernel(accelerated.model, laplace(accelerated.model))
    predicted = np.var([accelerated.predict(kernel.proposal(None)) for _ in range(2000)], axis=0)
    solves = sum(stock.model.problem.n_calls.values())  # Two to a gradient or a Hessian action.
    return {"evaluations": solves // 2, **stock.errors(gaussian.mean, variance, predicted)}


def measure_chain(name, n_steps):
    """Return gpCN's errors after each batch, on the accelerated model: it is the same chain there.

    It starts in the posterior, with the step that jumps furthest in pilot runs, which are free.
    """
    np.random.seed(1)
    accelerated = Reference(name)
    model, gaussian = accelerated.model, laplace(accelerated.model)
    typical, size = gaussian.mean.copy(), gaussian.mean.size()
    typical[:] = run_chain(model, gaussian, 0.3, gaussian.mean, PILOT_STEPS).last[:size]
    step = max(STEP_SIZES, key=lambda s: run_chain(model, gaussian, s, typical, PILOT_STEPS).jumps)
    totals, errors = np.cumsum(run_chain(model, gaussian, step, typical, n_steps).sums, axis=0), []
    for n, total in enumerate(totals, 1):
        mean, variance = total[0] / n, total[1] / n - (total[0] / n) ** 2
        found = accelerated.errors(mean[:size], variance[:size], variance[size:])
        errors.append({"evaluations": n * BATCH, **found})
    return {"step": step, "errors": errors}


def measure_pace(name, step):
    """Time the chain's set-up and its steps on the stock model."""
    model, began = Reference(name, tuned=False).model, time.perf_counter()
    gaussian = laplace(model)
    set_up = time.perf_counter() - began
    run_chain(model, gaussian, step, gaussian.mean, 98)
    return {"set_up": set_up, "per_step": (time.perf_counter() - began - set_up) / 100}
