"""The CPU time of a cost and gradient of four pumping tests, with one factor and with four.

python benchmarks/shared_factor.py
"""

import time
from unittest import mock

import dolfin as dl
import hippylib as hp
import numpy as np
from wrapped_kinds import _Campaign

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated import sharing

WELLS = np.array([(x, y) for x in (0.15, 0.5, 0.85) for y in (0.15, 0.5, 0.85)])


def pumping_test(prior, a, b):
    space, source = prior.Vh, "50*exp(-(pow(x[0]-a,2)+pow(x[1]-b,2))/0.006)"
    pump = dl.interpolate(dl.Expression(source, a=a, b=b, degree=1), space)

    def form(u, m, p):
        return (dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) - pump * p) * dl.dx(degree=3)

    edge = dl.DirichletBC(space, 0.0, "on_boundary")
    problem = hp.PDEVariationalProblem([space] * 3, form, edge, edge, is_fwd_linear=True)
    observe = hp.assemblePointwiseObservation(space, WELLS)
    return hp.Model(problem, prior, hp.DiscreteStateObservation(observe, None, 0.003**2))


def milliseconds(model, accelerate=True):
    problem, times = as_problem(model, accelerate), []
    points = problem.prior.draw([np.random.default_rng(i) for i in range(8)])
    for _ in range(6 if accelerate else 2):
        began = time.process_time()
        problem.evaluate(points)
        times.append(time.process_time() - began)
    return 1000 * min(times) / len(points)


for cells in (32, 96):
    space = dl.FunctionSpace(dl.UnitSquareMesh(cells, cells), "P", 1)
    prior = hp.BiLaplacianPrior(space, *hp.BiLaplacianComputeCoefficients(0.64, 0.6, 2))
    tests = [pumping_test(prior, a, b) for a in (0.3, 0.7) for b in (0.3, 0.7)]
    misfit = hp.MultiStateMisfit([each.misfit for each in tests])
    wrapped = hp.Model(_Campaign([each.problem for each in tests]), prior, misfit)
    for name, model in (("joint", psvgd.joint(*tests)), ("PDEProblem", wrapped)):
        with mock.patch.object(sharing, "_has_one_matrix", return_value=False):
            apart = milliseconds(model)
        print(f"{cells} cells, {name}: {apart:.2g} ms apart, {milliseconds(model):.2g} ms shared")
    if cells == 32:
        print(f"{cells} cells, stock: {milliseconds(wrapped, accelerate=False):.2g} ms")
