"""The paper's linear problem: -Δu + u = m, with u = 0 at one end and 1 at the other."""

from __future__ import annotations

from typing import Any

import numpy as np

# First: where FEniCS is missing, this says how to install it.
from ._fenics import dl, hp  # isort: skip
from scipy.sparse.linalg import splu

from .. import InputError, Result
from ..backends.dolfin.factors import scipy_matrix
from ..common import Array
from ..fem import TunedPrior
from ..inference.estimate.diagnostics import true_errors
from ..parallel import Comm, mesh_communicator
from ._pde import grid_points, observed_model, rising_head, unit_mesh, variational_model_parts

MOST_CELLS = {1: 65_536, 2: 256}

# The paper's setting.
POINTS_A_SIDE = {1: 15, 2: 7}
NOISE_SHARE = 0.01
GAMMA, DELTA = 0.1, 1.0

_MOST_DENSE = 2000  # Parameters; with more, a solve for each would take minutes.


def build(
    cells: int = 64,
    *,
    dimension: int = 1,
    points: Array | None = None,
    values: Array | None = None,
    noise: Array | float | None = None,
    seed: int = 0,
    tuned: bool = True,
    comm: Comm = None,
) -> Any:
    """Return the model of the linear problem, whose posterior is Gaussian.

    Parameters
    ----------
    cells, dimension
        The cells on each side of the unit interval or square.
    points, values, noise
        The observations, as in `elliptic.build`. By default 15, or 7 x 7, simulated at 1% noise.
    seed
        Of the simulated data.
    tuned
        False gives stock hIPPYlib objects, without accelerated solves.
    comm
        The MPI processes that share the mesh. By default each has its own.

    Returns
    -------
    hippylib.Model
        It also has `points`, `values`, `noise`, `truth` (None for given values) and `predict(m)`.

    Examples
    --------
    >>> build(16).points.shape
    (15, 1)
    """
    comm = comm or mesh_communicator()
    space = dl.FunctionSpace(unit_mesh(comm, cells, dimension, MOST_CELLS), "Lagrange", 1)

    def form(u: Any, m: Any, p: Any) -> Any:
        return (dl.inner(dl.grad(u), dl.grad(p)) + u * p - m * p) * dl.dx

    # The paper's covariance (I - 0.1 Δ)⁻¹ has no pointwise variance in 2-D; its square has.
    prior = (hp.LaplacianPrior if dimension == 1 else hp.BiLaplacianPrior)(space, GAMMA, DELTA)
    parts = variational_model_parts(space, form, [rising_head(space.mesh())], prior, tuned)
    if points is None:
        points = grid_points(POINTS_A_SIDE[dimension], dimension)
    return observed_model(*parts, points, values, noise, NOISE_SHARE, seed)


def errors(model: Any, result: Result) -> dict[str, float]:
    """Return the errors of the mean and the variance against the closed form."""
    moments = result.mean.get_local(), result.variance.get_local()
    return true_errors(*moments, *exact_posterior(model))


def exact_posterior(model: Any) -> tuple[Array, Array]:
    """Return the closed-form mean and pointwise variance, in the order of the mesh's dofs.

    Parameters
    ----------
    model
        From `build`, on a mesh that is not distributed.

    Returns
    -------
    mean, variance : ndarray

    Examples
    --------
    >>> mean, variance = exact_posterior(build(16))
    >>> mean.shape, bool(variance.min() > 0)
    ((17,), True)
    """
    space = model.problem.Vh[hp.STATE]
    if space.mesh().mpi_comm().size > 1:
        raise InputError("the closed form needs a mesh that is not distributed.")
    u, p = dl.TrialFunction(space), dl.TestFunction(space)
    stiffness = scipy_matrix(dl.assemble(dl.inner(dl.grad(u), dl.grad(p)) * dl.dx))
    mass, observe = scipy_matrix(dl.assemble(u * p * dl.dx)), scipy_matrix(model.misfit.B)
    fixed = model.problem.bc[0].get_boundary_values()
    free = np.setdiff1d(np.arange(space.dim()), list(fixed))
    lift = np.zeros(space.dim())
    lift[list(fixed)] = list(fixed.values())

    operator = (stiffness + mass).tocsr()
    greens = splu(operator[free][:, free].tocsc()).solve(observe[:, free].T.toarray())
    # The map from m to the observations is affine: u = 1 at one end gives it an offset.
    jacobian_t, offset = mass[:, free] @ greens, observe @ lift - greens.T @ (operator @ lift)[free]
    root = splu((GAMMA * stiffness + DELTA * mass).tocsc())

    def prior_covariance(block: Array) -> Array:
        block = root.solve(block)
        return block if space.mesh().topology().dim() == 1 else root.solve(mass @ block)

    prior_variance: Any
    if space.dim() <= _MOST_DENSE:
        prior_variance = prior_covariance(np.eye(space.dim())).diagonal()
    else:
        prior = model.prior if isinstance(model.prior, TunedPrior) else TunedPrior(model.prior)
        prior_variance = prior.exact_variance()
    cross = prior_covariance(jacobian_t)
    spread = jacobian_t.T @ cross + model.misfit.noise_variance * np.eye(len(offset))
    gain = np.linalg.solve(spread, cross.T).T
    return gain @ (model.misfit.d.get_local() - offset), prior_variance - np.sum(gain * cross, 1)
