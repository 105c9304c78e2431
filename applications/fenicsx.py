"""Infer an aquifer's log-permeability from 16 wells, on FEniCSx. See docs/fenicsx.md."""

import dolfinx.fem.petsc  # noqa: F401  hIPPYlibX uses this module, and does not import it.
import hippylibX as hpx
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from mpi4py import MPI

import hippylib_psvgd as psvgd

# 1. The model: plain hIPPYlibX, but for the mesh's communicator.
square = mesh.create_unit_square(psvgd.mesh_communicator(), 16, 16)
Vh = fem.functionspace(square, ("Lagrange", 1))


def pde(u, m, p):
    return ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(p)) * ufl.dx - 5.0 * p * ufl.dx


edge = fem.locate_dofs_geometrical(Vh, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
bc = [fem.dirichletbc(0.0, edge, Vh)]
problem = hpx.PDEVariationalProblem([Vh] * 3, pde, bc, bc, is_fwd_linear=True)
prior = hpx.BiLaplacianPrior(Vh, 0.1, 2.0, robin_bc=True)

# 2. Data: the heads of a known field, with noise that is the same on every MPI process.
truth, heads = fem.Function(Vh), problem.generate_state()
truth.interpolate(lambda x: 0.8 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1]))
problem.solveFwd(heads, [heads, truth.x, None])
wells = np.array([(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.2, 0.4, 0.6, 0.8)])
observe, noise = hpx.pointwiseInterpolationMatrix(Vh, wells), 0.01
data = observe * heads.petsc_vec
data.array[:] += noise * np.random.default_rng(1).standard_normal(len(wells))
model = hpx.Model(problem, prior, hpx.DiscreteStateObservationMisfit(observe, data, noise**2))

# 3. The posterior. Every MPI process makes these calls.
result = psvgd.sample(model)
result.save("posterior.h5", overwrite=True)
field = fem.Function(Vh)
integral = fem.form(ufl.exp(field) * ufl.dx)


def average_permeability(m):
    field.x.array[:] = m.array
    return fem.assemble_scalar(integral)


average = result.expectation(average_permeability)

# 4. What it says. The results are dolfinx vectors.
if MPI.COMM_WORLD.rank == 0:
    print(f"converged: {result.converged}")
    print(
        f"average permeability: {average.mean:.3f}, with a deviation of {average.variance**0.5:.3f}"
    )
    print(f"the truth: {average_permeability(truth.x):.3f}")
    with io.XDMFFile(square.comm, "mean.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_function(fem.Function(Vh, result.mean, name="mean"))

    x, y, _ = Vh.tabulate_dof_coordinates().T
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    for axes, title, values in (
        (left, "Posterior mean", result.mean.array),
        (right, "Posterior standard deviation", np.sqrt(result.variance.array)),
    ):
        figure.colorbar(axes.tripcolor(x, y, values, shading="gouraud"))
        axes.plot(*wells.T, "wo", markeredgecolor="black", markersize=4)
        axes.set(title=title, aspect="equal")
    figure.savefig("fenicsx_fields.png")
