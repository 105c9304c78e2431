"""A plain hIPPYlib script, and the few lines that sample its posterior. See docs/tutorial.md."""

import dolfin as dl
import hippylib as hp
import numpy as np

import hippylib_psvgd as psvgd

mesh = dl.UnitSquareMesh(psvgd.mesh_communicator(), 16, 16)
Vh = dl.FunctionSpace(mesh, "Lagrange", 1)


def pde(u, m, p):
    return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(5.0) * p * dl.dx


bc = dl.DirichletBC(Vh, dl.Constant(0.0), lambda x, on_boundary: on_boundary)
problem = hp.PDEVariationalProblem([Vh] * 3, pde, bc, bc, is_fwd_linear=True)
prior = hp.BiLaplacianPrior(Vh, 0.5, 2.0)
wells = np.array([[0.3, 0.3], [0.7, 0.3], [0.5, 0.5], [0.3, 0.7], [0.7, 0.7]])
misfit = hp.DiscreteStateObservation(hp.assemblePointwiseObservation(Vh, wells), None, 0.02**2)
model = hp.Model(problem, prior, misfit)

x = model.generate_vector()  # Synthetic data, from m = 0.3 everywhere.
x[hp.PARAMETER][:] = 0.3
model.solveFwd(x[hp.STATE], x)
misfit.B.mult(x[hp.STATE], misfit.d)

result = psvgd.sample(model)
average = result.expectation(lambda m: dl.assemble(hp.vector2Function(m, Vh) * dl.dx))
result.save("posterior.h5", overwrite=True)
if dl.MPI.comm_world.rank == 0:
    print(f"average of m: {average.mean:.3f} +- {average.error:.3f}; trusted: {result.converged}")
