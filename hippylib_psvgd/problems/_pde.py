"""What the PDE problems share: point observations of the state, real or simulated."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

# First: where FEniCS is missing, this says how to install it.
from ._fenics import dl, hp  # isort: skip
from scipy.spatial import cKDTree

from .. import fem
from ..backends import as_problem
from ..backends.dolfin.factors import petsc_matrix
from ..backends.dolfin.vectors import fill
from ..common import Array, InputError, random_stream, real_array
from ..readers.observations import MOST_OBSERVATIONS
from ..readers.text import point_text
from ._data import checked_noise, checked_values
from ._domain import equivalent_box, extent, inside


def grid_points(n: int, dimension: int) -> Array:
    """Return n evenly spaced points a side inside the unit cube, x fastest."""
    axes = np.meshgrid(*[np.arange(1, n + 1) / (n + 1)] * dimension, indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes[::-1]])


def spread_points(mesh: Any, count: int) -> Array:
    """Return about so many points in a mesh, on a grid. A thin direction gets one layer."""
    (low, high), share = extent(mesh), equivalent_box(mesh).prod()
    share, sides, counts = share / np.prod(high - low), high - low, np.ones(len(low), int)
    while counts.prod() * max(share, 0.01) < count:
        counts[np.argmax(sides / counts)] += 1
    points = low + (np.array([*np.ndindex(*counts)]) + 0.5) * sides / counts
    points = points.round(2 - int(np.log10((sides / counts).min())))  # So that they can be read.
    return points[inside(mesh, points)]


def unit_mesh(comm: Any, cells: int, dimension: int, most_cells: dict[int, int]) -> Any:
    if not 2 <= cells <= most_cells.get(dimension, 0):
        limits = ", or to ".join(f"{most} in {d}-D" for d, most in most_cells.items())
        raise InputError(f"cells must be 2 to {limits}; not {cells} in {dimension}-D.")
    meshes = {1: dl.UnitIntervalMesh, 2: dl.UnitSquareMesh, 3: dl.UnitCubeMesh}
    return meshes[dimension](comm, *[cells] * dimension)


def rising_head(mesh: Any) -> tuple[Any, Any]:
    """Return the value and the place of the condition u = 0 at the bottom and u = 1 on top."""
    up = mesh.geometry().dim() - 1

    def ends(x: Array, on_boundary: bool) -> bool:
        return on_boundary and (dl.near(x[up], 0) or dl.near(x[up], 1))

    return dl.Expression(f"x[{up}]", degree=1, mpi_comm=mesh.mpi_comm()), ends


def observed_model(
    problem: Any,
    prior: Any,
    points: Array,
    values: Array | None,
    noise: Array | float | None,
    noise_share: float,
    seed: int,
    datum: float = 0.0,
) -> Any:
    """Return the model that observes the state at `points`.

    Without `values`, they are simulated from a prior draw. Their noise is then by default
    `noise_share` of the largest, measured from `datum`. The model also gets `points`, `values`,
    `noise`, `truth` (the draw, or None), `rows` (the point of each row of the misfit) and
    `predict(parameter)`, which returns the noise-free observations.
    """
    space = problem.Vh[hp.STATE]
    comm, points = space.mesh().mpi_comm(), real_array(points, "points")
    check_points(space.mesh(), points)
    values = None if values is None else checked_values(values, len(points))
    noise = None if noise is None else checked_noise(noise, len(points))
    if values is not None and noise is None:
        raise InputError(
            "give the values' noise, as a standard deviation. If it is not known, give a rough "
            'one, and pass noise="unknown" to sample, which infers a factor on it.'
        )
    observe = hp.assemblePointwiseObservation(space, points)
    rows = point_rows(space, observe, points)
    mine = rows[slice(*observe.local_range(0))]

    misfit = hp.DiscreteStateObservation(observe, noise_variance=1.0)
    model = hp.Model(problem, prior, misfit)
    unscaled, state, observed = observe.copy(), problem.generate_state(), misfit.d.copy()

    def predict(parameter: Any) -> Array:
        problem.solveFwd(state, [state, parameter, None])
        unscaled.mult(state, observed)
        predictions = np.empty(len(points))
        predictions[rows] = np.concatenate(comm.allgather(observed.get_local()))
        return predictions

    truth = None
    if values is None:
        target = as_problem(model)
        truth = target.space.wrap(
            target.prior.mean + target.prior.draw([random_stream(seed, "truth")])[0]
        )
        values = predict(truth)
    noise = noise_share * np.abs(np.subtract(values, datum)).max() if noise is None else noise
    if not np.all(np.greater(noise, 0)):
        raise InputError(f"all values are {datum:g}, so they suggest no noise level: give one.")
    if truth is not None:
        values = values + noise * random_stream(seed, "noise").standard_normal(len(points))
    # hIPPYlib takes one noise level, so each row is scaled to it. With the geometric mean for that
    # level the scaling has a determinant of 1, and the evidence is that of the data as given.
    level = float(noise if np.ndim(noise) == 0 else np.exp(np.mean(np.log(noise))))
    scales = np.broadcast_to(level / np.asarray(noise), len(points))[mine]
    petsc_matrix(observe).diagonalScale(dl.as_backend_type(fill(observed, scales)).vec())
    fill(misfit.d, np.asarray(values)[mine] * scales)
    misfit.noise_variance = level**2
    model.points, model.values, model.noise = points, np.asarray(values), noise
    model.truth, model.rows, model.predict = truth, rows, predict
    model._as_given = np.argsort(rows), np.broadcast_to(np.asarray(noise) / level, len(points))
    return model


def check_points(mesh: Any, points: Array) -> None:
    """Refuse points that are not (n, dimension), or not all in the mesh."""
    if points.ndim != 2 or points.shape[1] != mesh.geometry().dim():
        raise InputError(
            f"points must have shape (n, {mesh.geometry().dim()}), not {points.shape}."
        )
    if not 1 <= len(points) <= MOST_OBSERVATIONS:
        raise InputError(
            f"there must be 1 to {MOST_OBSERVATIONS:,} observations, not {len(points):,}."
        )
    for row in np.flatnonzero(~inside(mesh, points)):
        raise InputError(f"the point {point_text(points[row])} lies outside the mesh.")


def point_rows(space: Any, observe: Any, points: Array) -> Array:
    """Return the point that each row of the operator `observe` belongs to.

    On a distributed mesh the rows come in the order of the MPI processes that own the points.
    Repeated points are interchangeable, but each is used once.
    """
    field = dl.Function(space).vector()
    places = space.tabulate_dof_coordinates()[: field.local_size()]
    own = np.column_stack([(observe * fill(field, axis.copy())).get_local() for axis in places.T])
    found = np.concatenate(space.mesh().mpi_comm().allgather(own))
    if len(found) != len(points):
        raise InputError("a point lies too close to the mesh's boundary to be located; move it in.")
    tree = cKDTree(points)
    rows = np.empty(len(points), dtype=int)
    rows[np.argsort(tree.query(found)[1], kind="stable")] = np.argsort(
        tree.query(points)[1], kind="stable"
    )
    return rows


def variational_model_parts(
    space: Any,
    form: Any,
    fixed: Sequence[tuple[Any, ...]],
    prior: Any,
    accelerated: bool,
    iterative: bool = False,
) -> tuple[Any, Any]:
    """Return the problem and the prior of a linear PDE whose state lies in `space`.

    Each entry of `fixed` is a value and its place, as `dolfin.DirichletBC` takes them.
    """
    spaces = [space, prior.Vh, space]
    bc = [dl.DirichletBC(space, value, *place) for value, *place in fixed]
    bc0 = [dl.DirichletBC(space, dl.Constant(0.0), *place) for _, *place in fixed]
    if not accelerated:
        return hp.PDEVariationalProblem(spaces, form, bc, bc0, is_fwd_linear=True), prior
    problem = fem.TunedProblem(spaces, form, bc, bc0, True, iterative=iterative)
    return problem, prior if iterative else fem.TunedPrior(prior)
