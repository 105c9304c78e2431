"""The subsurface flow of hIPPYlib's tutorial: -∇·(exp(m) ∇u) = 0 on the unit square.

The head u is quadratic, 0 on the bottom edge and 1 on the top. The log-permeability m is linear,
under an anisotropic bi-Laplacian prior. 300 wells observe the head.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..common import Array
from ..parallel import Comm, mesh_communicator
from ._fenics import dl, hp
from ._pde import observed_model, rising_head, unit_mesh, variational_model_parts

MOST_CELLS = {2: 512}  # A million heads, as for `elliptic`.

# The tutorial's setting.
N_WELLS, WELL_MARGIN, WELL_SEED = 300, 0.05, 1
NOISE_SHARE = 0.005  # Of the largest head.
GAMMA, DELTA = 0.1, 0.5
ANISOTROPY = ((1.25, 0.75), (0.75, 1.25))  # 2 along the diagonal x = y, and 0.5 across it.


def build(
    cells: int = 32,
    *,
    points: Array | None = None,
    values: Array | None = None,
    noise: Array | float | None = None,
    seed: int = 0,
    tuned: bool = True,
    comm: Comm = None,
) -> Any:
    """Return the model of hIPPYlib's subsurface-flow tutorial.

    Parameters
    ----------
    cells
        The cells on each side of the unit square.
    points
        The wells, (n, 2). By default the tutorial's 300, whatever the mesh and the seed.
    values
        The observed heads, (n,). By default they are simulated from a prior draw.
    noise
        Their standard deviation: one number, or (n,). Given values need it; simulated ones
        have 0.5% of the largest head.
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
    The same data on a coarser mesh:

    >>> fine = build(8)
    >>> coarse = build(4, points=fine.points, values=fine.values, noise=fine.noise)
    >>> coarse.points.shape, coarse.prior.mean.size()
    ((300, 2), 25)
    """
    mesh = unit_mesh(comm or mesh_communicator(), cells, 2, MOST_CELLS)
    heads, parameters = (dl.FunctionSpace(mesh, "Lagrange", degree) for degree in (2, 1))
    if points is None:
        # The tutorial draws them with NumPy's legacy generator, whose stream never changes.
        random = np.random.RandomState(WELL_SEED)
        points = random.uniform(WELL_MARGIN, 1 - WELL_MARGIN, (N_WELLS, 2))

    def form(u: Any, m: Any, p: Any) -> Any:
        return dl.exp(m) * dl.dot(dl.grad(u), dl.grad(p)) * dl.dx - dl.Constant(0.0) * p * dl.dx

    prior = hp.BiLaplacianPrior(parameters, GAMMA, DELTA, dl.Constant(ANISOTROPY), robin_bc=True)
    parts = variational_model_parts(heads, form, [rising_head(mesh)], prior, tuned)
    return observed_model(*parts, points, values, noise, NOISE_SHARE, seed)
