"""A sand channel in a clay aquifer, from heads at wells: facies beside a Gaussian prior.

See docs/fields.md. It takes under a minute, and writes channel.png.
"""

import argparse
from pathlib import Path

import dolfin as dl
import hippylib as hp
import numpy as np

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.backends.dolfin.fields import vertex_values

CLAY, SAND = 0.0, 3.0  # Log-permeabilities.
HALF_WIDTH, BANK = 0.12, 0.05  # Of the channel, and of the change from sand to clay.
NOISE = 0.02

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="a small size, to try it out")
parser.add_argument("--output", type=Path, default=Path("out-channel"), help="a folder")
arguments = parser.parse_args()
cells, budget = (8, 300) if arguments.quick else (24, None)

mesh = dl.UnitSquareMesh(psvgd.mesh_communicator(), cells, cells)
Vh = dl.FunctionSpace(mesh, "Lagrange", 1)
x, y = Vh.tabulate_dof_coordinates().T


def field(values):
    vector = dl.Function(Vh).vector()
    vector[:] = values
    return vector


def pde(u, m, p):
    return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(5.0) * p * dl.dx


# Rain falls everywhere, and drains into a river along the bottom edge.
river = dl.DirichletBC(Vh, dl.Constant(0.0), lambda x, on_boundary: dl.near(x[1], 0))
problem = hp.PDEVariationalProblem([Vh] * 3, pde, river, river, is_fwd_linear=True)
wells = np.array([(a, b) for a in np.linspace(0.1, 0.9, 5) for b in np.linspace(0.1, 0.9, 5)])
observe = hp.assemblePointwiseObservation(Vh, wells)

# The true channel meanders, and has sharp banks.
truth = field(np.where(np.abs(x - 0.5 - 0.17 * np.sin(2 * np.pi * y)) < HALF_WIDTH, SAND, CLAY))
head = problem.generate_state()
problem.solveFwd(head, [head, truth, None])
data = observe * head
data[:] = data.get_local() + NOISE * np.random.default_rng(0).normal(size=len(wells))
misfit = hp.DiscreteStateObservation(observe, data, NOISE**2)


def model_with(mean, deviation, length):
    gamma, delta = hp.BiLaplacianComputeCoefficients(deviation**2, length, 2)
    prior = hp.BiLaplacianPrior(Vh, gamma, delta, mean=field(mean), robin_bc=True)
    return hp.Model(problem, prior, misfit)


# The level set is about the distance from the channel's axis, expected along x = 0.5.
level_set = model_with(mean=x - 0.5, deviation=0.12, length=0.8)
channel = psvgd.facies(level_set, [CLAY, SAND, CLAY], [-HALF_WIDTH, HALF_WIDTH], width=BANK)
gaussian = model_with(mean=0.75, deviation=1.0, length=0.5)

fields = {"true log-permeability": truth}
for name, model in {"facies": channel, "Gaussian": gaussian}.items():
    result = psvgd.sample(model, tolerance=0.05, max_evaluations=budget)
    fields[f"{name}: a posterior draw"] = result.particles[0]
    fields[f"{name}: posterior mean"] = result.mean
    fields[f"{name}: standard deviation"] = field(np.sqrt(result.variance.get_local()))
    error = (result.mean - truth).norm("l2") / Vh.dim() ** 0.5
    if dl.MPI.comm_world.rank == 0:
        print(f"{name}: the mean is off by {error:.2f} (RMS); trusted: {result.converged}")

vertices, triangles, values = vertex_values(Vh, fields)
if dl.MPI.comm_world.rank == 0:
    figure, axes = plots.panels(columns=4, rows=2)
    axes[4].remove()
    for panel, (name, each) in zip(np.delete(axes, 4), values.items(), strict=True):
        low, high = (0, 1.5) if "deviation" in name else (CLAY - 1, SAND + 1)
        colours = "magma" if "deviation" in name else "viridis"
        plots.field(
            panel, vertices, triangles, each, name, wells, vmin=low, vmax=high, cmap=colours
        )
    arguments.output.mkdir(parents=True, exist_ok=True)
    plots.save(figure, arguments.output / "channel.png")
