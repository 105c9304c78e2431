"""Steady groundwater flow, -∇·(exp(m) ∇u) = f, with the head u fixed on parts of the boundary.

By default it is the paper's problem: no sources, u = 0 at the bottom and u = 1 on top.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..common import Array, InputError, real_array
from ..parallel import Comm, mesh_communicator
from . import _matern
from ._aquifer import Outflow, extracted_rates, fixed_heads, source
from ._domain import equivalent_box, extent, inside
from ._fenics import dl, hp
from ._pde import grid_points, observed_model, unit_mesh, variational_model_parts

MOST_CELLS = {2: 1024, 3: 128}

# The paper's setting.
HEADS = {"bottom": 0.0, "top": 1.0}
WELLS_A_SIDE = 7
NOISE_SHARE = 0.05


def build(
    cells: int = 32,
    *,
    mesh: Any = None,
    points: Array | None = None,
    values: Array | None = None,
    noise: Array | float | None = None,
    heads: Mapping[str, float] | None = None,
    pumps: Array | None = None,
    rates: Array | None = None,
    extraction_sign: str | None = None,
    recharge: float = 0.0,
    transmissivity: float | None = None,
    correlation_length: float | None = None,
    prior_deviation: float | None = None,
    gamma: float | None = None,
    delta: float | None = None,
    robin: bool | None = None,
    dimension: int = 2,
    seed: int = 0,
    tuned: bool = True,
    iterative: bool = False,
    comm: Comm = None,
) -> Any:
    """Return the model of an aquifer whose log-transmissivity m is unknown.

    Parameters
    ----------
    cells, dimension
        The cells on each side of the unit square or cube.
    mesh
        A dolfin mesh in its place. The last coordinate points up.
    points
        The observation wells, (n, dimension). By default 7 a side.
    values
        The observed heads, (n,). By default they are simulated from a prior draw.
    noise
        Their standard deviation: one number, or (n,). Given values need it; if it is not known,
        give a rough one, and pass `noise="unknown"` to `sample`. Simulated values have 5% of the
        largest difference between one and the lowest fixed head.
    heads
        The fixed head on each side ("left", "right", "bottom", "top", or "west", "east", "south",
        "north") or named boundary of a mesh file. No water crosses the rest of the boundary. By
        default 0 at the bottom and 1 on top.
    pumps, rates
        The pumping wells, (k, dimension), and the volume that each extracts in unit time.
    extraction_sign
        "positive", or "negative" as in MODFLOW. It must be given if any rate is negative.
    recharge
        The volume that enters through unit area of the map in unit time.
    transmissivity
        The prior's median of exp(m), which in 3-D is the conductivity. Pumps and recharge need it;
        without them it has no effect on the heads, and is 1.
    correlation_length, prior_deviation
        The distance at which the prior's correlation falls to 0.14, and its standard deviation.
        By default the paper's, stretched to the domain's longest side.
    gamma, delta
        The prior as its covariance (delta - gamma Δ)⁻², in place of those two. Given one alone,
        gamma is 0.1 and delta is 1.
    robin
        Whether the prior has a Robin condition, which keeps its deviation even up to the boundary.
        By default it has, but for the paper's problem, and unless gamma or delta is given.
    seed
        Of the simulated data.
    tuned
        False gives stock hIPPYlib objects, without accelerated solves.
    iterative
        Use Krylov solvers, for large 3-D meshes.
    comm
        The MPI processes that share the unit square or cube. By default each has its own.

    Returns
    -------
    hippylib.Model
        It also has `points`, `values`, `noise`, `pumps`, `truth` (None for given values) and
        `predict(m)`;
        `matern`, which has the prior's `correlation_length`, `deviation`, `gamma` and `delta`; and
        `outflow(name)`, the QoI of the volume that leaves in unit time through one of `heads`.

    Examples
    --------
    Between two rivers, under a uniform transmissivity, the head falls linearly:

    >>> well = {"points": [[0.2, 0.5]], "values": [131.9], "noise": 0.1}
    >>> model = build(4, heads={"west": 135, "east": 120}, **well)
    >>> model.predict(model.prior.mean).round(6).tolist()
    [132.0]
    """
    recharge = float(real_array(recharge, "recharge"))
    has_sources = pumps is not None or rates is not None or recharge != 0
    if transmissivity is None and has_sources:
        raise InputError(
            "with pumping or recharge the heads depend on the transmissivity's size: give its "
            "likely value (--transmissivity), in the units of the mesh and the rates."
        )
    if transmissivity is not None and not 0 < transmissivity < np.inf:
        raise InputError(f"the transmissivity must be positive, not {transmissivity}.")
    if not np.isfinite(recharge) or (pumps is None) != (rates is None):
        raise InputError("the recharge must be finite, and pumps and rates be given together.")
    if robin is None:
        is_papers = mesh is None and not (correlation_length or prior_deviation)
        robin = not (is_papers or gamma or delta)
    if mesh is None:
        mesh = unit_cube(cells, dimension, comm)
    low, high = extent(mesh)
    stated = gamma, delta, correlation_length, prior_deviation
    matern = _matern.choose(equivalent_box(mesh), *stated, high - low if robin else None)
    heads = HEADS if heads is None else heads
    fixed = fixed_heads(mesh, heads, has_sources)
    if points is None:
        points = low + grid_points(WELLS_A_SIDE, len(low)) * (high - low)
        points = points[inside(mesh, points)]

    space = dl.FunctionSpace(mesh, "Lagrange", 1)
    if pumps is not None:
        pumps, rates = real_array(pumps, "pumps"), extracted_rates(rates, extraction_sign)
    inflow = source(space, pumps, rates, recharge) if has_sources else dl.Constant(0.0)

    def form(u: Any, m: Any, p: Any) -> Any:
        return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dl.dx - inflow * p * dl.dx

    prior = _prior(space, matern, np.log(transmissivity or 1.0))
    parts = variational_model_parts(space, form, fixed, prior, tuned, iterative)
    model = observed_model(*parts, points, values, noise, NOISE_SHARE, seed, min(heads.values()))
    model.matern, model.outflow = (
        matern,
        partial(Outflow, space, form, dict(zip(heads, fixed, strict=True))),
    )
    model.pumps = pumps
    return model


def _prior(space: Any, matern: _matern.Matern, level: float) -> Any:
    mean = dl.interpolate(dl.Constant(level), space).vector()
    if not matern.robin_axes:
        return hp.BiLaplacianPrior(space, matern.gamma, matern.delta, mean=mean)
    gamma, delta = dl.Constant(matern.gamma), dl.Constant(matern.delta)
    betas = dl.Constant([matern.beta * (n in matern.robin_axes) for n in range(len(matern.sides))])
    normal = dl.FacetNormal(space.mesh())
    beta = sum(betas[n] * normal[n] ** 2 for n in range(len(matern.sides)))

    def operator(m: Any, test: Any) -> Any:
        inside = gamma * dl.inner(dl.grad(m), dl.grad(test)) + delta * m * test
        return inside * dl.dx + beta * m * test * dl.ds

    return hp.SqrtPrecisionPDE_Prior(space, operator, mean)


def unit_cube(cells: int, dimension: int = 2, comm: Comm = None) -> Any:
    """Return the mesh that `build` uses when it is given none."""
    return unit_mesh(comm or mesh_communicator(), cells, dimension, MOST_CELLS)
