"""The subcommand `elliptic`: a user's mesh, wells and boundaries, checked against each other."""

from __future__ import annotations

import argparse
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .. import InputError
from ..parallel import world
from ..readers.observations import Observations, read_observations, read_pumping
from ..readers.text import plural, quoted
from ..run.preflight import check_memory
from .job import Job, check_needs, check_one_noise, noise_in_use
from .pde_jobs import job_on_mesh, load_fenics
from .well_checks import check_range, check_tables, on_mesh

_FEWEST_CELLS_A_LENGTH = 1.5  # With fewer, the prior's deviation is 10% to 30% too small.


def elliptic(arguments: argparse.Namespace) -> Job:
    """Log-permeability from hydraulic heads."""
    check_needs(arguments, "observations", "columns")
    check_needs(arguments, "pumping", "pumping-columns", "extraction-sign")
    if arguments.head and len(dict(arguments.head)) < len(arguments.head):
        raise InputError("--head gives one boundary two heads.")
    if arguments.mesh is None:  # Mistakes in the tables come before FEniCS takes its time to load.
        wells, pumps = _read_tables(arguments, arguments.dimension)
    comm = load_fenics(arguments)
    from ..problems import elliptic as problem
    from ..problems.meshes import read_mesh

    if arguments.mesh is None:
        if arguments.cells <= problem.MOST_CELLS[arguments.dimension]:
            size = (arguments.cells + 1) ** arguments.dimension
            check_memory(arguments.method, arguments.particles, size, world())
        mesh = problem.unit_cube(arguments.cells, arguments.dimension, comm)
    else:
        mesh = read_mesh(arguments.mesh, comm)
        wells, pumps = _read_tables(arguments, mesh.geometry().dim())
    wells, pumps = (read and on_mesh(read, mesh) for read in (wells, pumps))

    heads = dict(arguments.head or problem.HEADS)
    rates = pumps.values if pumps else np.empty(0)
    rates = -rates if arguments.extraction_sign == "negative" else rates
    prior = ("transmissivity", "correlation_length", "prior_deviation", "gamma", "delta")
    is_stated = arguments.correlation_length or arguments.prior_deviation
    build = partial(
        problem.build,
        heads=heads,
        pumps=pumps.points if pumps else None,
        rates=rates if pumps else None,
        extraction_sign="positive",
        recharge=arguments.recharge,
        robin=None if arguments.mesh or is_stated else False,
        dimension=arguments.dimension,
        seed=arguments.data_seed,
        tuned=not arguments.stock,
        iterative=arguments.iterative,
        comm=comm,
        **{name: getattr(arguments, name) for name in prior},
    )
    data: dict[str, Any] = {}
    noise, is_known = arguments.noise, True
    if wells:
        data = {"points": wells.points, "values": wells.values}
        noise = noise if wells.noise is None else wells.noise
        is_known = noise is not None and not wells.weighted
        if noise is None:  # Only where the inference starts.
            noise = problem.NOISE_SHARE * np.abs(wells.values - min(heads.values())).max() or 1.0
    model = build(mesh=mesh, noise=noise, **data)
    is_thin = len(model.matern.robin_axes) not in (0, mesh.geometry().dim())
    if is_thin and "correlation_length" in arguments.unknowns:
        # An unknown length needs one condition on the whole boundary.
        model = build(mesh=mesh, noise=noise, robin=False, **data)
    if arguments.correlation_length or arguments.gamma or arguments.delta:
        _check_resolved(mesh, model.matern.correlation_length)
    if wells:
        check_range(wells, model, noise * is_known, heads, np.append(-rates, arguments.recharge))

    notes = [note for each in (mesh, wells, pumps) for note in getattr(each, "notes", ())]
    notes += [_flow_note(heads, rates, arguments.recharge), _prior_note(model.matern, arguments)]
    notes.append(noise_in_use(arguments, model.noise, is_known))
    rows = zip(wells.names, wells.table.lines, strict=True) if wells else ()
    names = [name or f"line {line}" for name, line in rows]
    job = job_on_mesh(model, arguments, notes, None if arguments.mesh else build, names)
    facts = ("correlation_length", "deviation", "gamma", "delta", "beta")
    in_use = {name: getattr(model.matern, name) for name in facts}
    return replace(job, facts={"prior": in_use, "heads": heads})


def _read_tables(
    arguments: argparse.Namespace, dimension: int
) -> tuple[Observations | None, Observations | None]:
    axes, path = "xyz"[:dimension], arguments.observations
    wells = path and read_observations(path, axes, arguments.columns, arguments.noise is None)
    check_one_noise(wells, arguments)
    pumps = arguments.pumping and read_pumping(arguments.pumping, axes, arguments.pumping_columns)
    check_tables(wells, pumps, arguments.extraction_sign)
    return wells, pumps


def _check_resolved(mesh: Any, length: float) -> None:
    widths = np.ptp(mesh.coordinates()[mesh.cells()], axis=1).max(axis=1)
    width = np.median(np.concatenate(mesh.mpi_comm().allgather(widths)))
    if length < _FEWEST_CELLS_A_LENGTH * width * (1 - 1e-9):
        raise InputError(
            f"cells about {width:.3g} wide cannot resolve a correlation length of {length:.3g}, so "
            "the prior would not be as stated. Refine the mesh, or state a length of over "
            f"{_FEWEST_CELLS_A_LENGTH:g} cells."
        )


def _flow_note(heads: dict[str, float], rates: Any, recharge: float) -> str:
    fixed = ", ".join(f"{head:.12g} on {quoted(name)}" for name, head in heads.items())
    parts = [f"heads: {fixed}; no flow across the rest of the boundary"]
    for verb, own in (("extracting", rates[rates > 0]), ("injecting", -rates[rates < 0])):
        if len(own):
            parts.append(f"{plural(len(own), 'pump')} {verb} {own.sum():g} in all")
    if n_idle := int(np.sum(rates == 0)):
        parts.append(f"{plural(n_idle, 'pump')} idle")
    if recharge:
        parts.append(f"recharge {recharge:g}")
    return "; ".join(parts) + "."


def _prior_note(matern: Any, arguments: argparse.Namespace) -> str:
    where = "" if matern.robin_axes else " mid-domain and more at the boundary"
    return (
        f"prior of m: mean {np.log(arguments.transmissivity or 1):.3g}, standard deviation "
        f"{matern.deviation:.3g}{where}, correlation length {matern.correlation_length:.4g} "
        f"(gamma {matern.gamma:.4g}, delta {matern.delta:.4g})."
    )
