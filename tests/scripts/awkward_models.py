"""On two MPI processes: failed solves on a shared mesh, and expressions on separate meshes."""

import sys

import dolfin as dl
import hippylib as hp
import models
import numpy as np
from support import ROOT, residuals_at

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.parallel import limited_threads

sys.path.append(str(ROOT / "benchmarks"))
import wrapped_kinds

dl.set_log_active(False)
limited_threads()
shared, alone = dl.MPI.comm_world, psvgd.mesh_communicator()


def draws(target, count):
    return target.prior.draw([np.random.default_rng(i) for i in range(count)])


def bratu(comm):
    def form(u, m, p):  # Past a critical source there is no solution.
        return dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - 0.2 * dl.exp(m + u) * p * dl.dx

    space = models.space(dl.UnitIntervalMesh(comm, 6))
    problem = models.problem_of(space, space, form, linear=False)
    return models.observed(problem, hp.LaplacianPrior(space, 1.0, 4.0))


def darcy(comm):
    return models.plain(models.square(comm), points=[[0.3, 0.1], [0.6, 0.6]])


def heat(comm):
    return models.time_dependent(comm=comm)


for build in (bratu, darcy, heat):
    serial = as_problem(build(alone))
    points = draws(serial, 3)
    values, gradients = serial.evaluate(points)
    actions = serial.curvature(points[0], points)
    for accelerate in (True, False):
        target = as_problem(build(shared), accelerate)
        assert ("equal to stock" in target.description) == accelerate, target.description
        own = points[:, target.space.indices]
        for shift in (3.0, 2000.0, -2000.0):
            failed = np.isnan(target.evaluate(own[:1] + shift)[0][0])
            assert failed == np.isnan(serial.evaluate(points[:1] + shift)[0][0]), (
                build,
                shift,
            )
            found = target.evaluate(own)
            assert np.allclose(found[0], values), (build, accelerate, shift)
            assert np.allclose(found[1], gradients[:, target.space.indices])
        assert np.allclose(target.curvature(own[0], own), actions[:, target.space.indices])
        assert np.allclose(residuals_at(target, own[0]), residuals_at(serial, points[0]))


for build in (
    wrapped_kinds.hyperelastic,
    wrapped_kinds.point_source,
    wrapped_kinds.several_problems,
):
    # The data depend on the partition, so each is compared with its own solves.
    model = build(4, shared)
    target, own = as_problem(model), as_problem(model, accelerate=False)
    assert target.description.startswith("tuned solves"), target.description
    points = draws(target, 2)
    with target.forward.acceleration.comparing():
        found = target.evaluate(points)
    assert not target.forward.acceleration.differs
    for ours, theirs in zip(found, own.evaluate(points), strict=True):
        assert np.allclose(ours, theirs, atol=1e-6)


def with_expression(u, m, p):
    load = dl.Expression("3 + x[0]", degree=1)
    return dl.inner(dl.grad(u), dl.grad(p)) * dl.dx + (dl.exp(m) * u - load) * p * dl.ds


space = models.space(models.square(alone))
model = models.observed(
    models.problem_of(space, space, with_expression), models.narrow_prior(space)
)
target = as_problem(model, accelerate=False)
values = target.evaluate(draws(target, 1 + 2 * shared.rank))[0]  # Unequal numbers of calls.
assert np.allclose(*shared.allgather(values[0]))
print("all agree")
