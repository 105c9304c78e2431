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
from ..readers.text import box_text, listed, plural, point_text, quoted
from ..run.preflight import check_memory
from .job import Job, noise_note
from .pde_jobs import data_of, load_fenics
from .pde_report import FIT_TABLE, report

_FEWEST_CELLS_A_LENGTH = 2  # Linear elements cannot follow a field that varies faster.
_NOISES_OFF = 5  # Noise alone does not put a value so many deviations out of range.
_MOST_LEFT_TO_PRIOR = 0.5  # Noise above this share of the values' spread leaves little to fit.


def elliptic(arguments: argparse.Namespace) -> Job:
    _check_flags(arguments)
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
    wells, pumps = (read and _on_mesh(read, mesh) for read in (wells, pumps))

    heads = dict(arguments.head or problem.HEADS)
    data: dict[str, Any] = {"noise": arguments.noise}
    if wells:
        noise = arguments.noise if wells.noise is None else wells.noise
        _check_range(wells, noise, heads, pumps, arguments.recharge)
        data = {"points": wells.points, "values": wells.values, "noise": noise}
    prior = ("transmissivity", "correlation_length", "prior_deviation", "gamma", "delta")
    build = partial(
        problem.build,
        heads=heads,
        pumps=pumps.points if pumps else None,
        rates=pumps.values if pumps else None,
        recharge=arguments.recharge,
        dimension=arguments.dimension,
        tuned=not arguments.stock,
        iterative=arguments.iterative,
        comm=comm,
        **{name: getattr(arguments, name) for name in prior},
    )
    model = build(mesh=mesh, seed=arguments.data_seed, **data)

    notes = [note for each in (mesh, wells, pumps) for note in getattr(each, "notes", ())]
    notes += [_flow_note(heads, pumps, arguments.recharge), *_sign_notes(pumps, arguments)]
    notes += _prior_notes(model, arguments)
    notes += _noise_notes(model, assumed=data["noise"] is None, simulated=not wells)
    facts = ("correlation_length", "deviation", "gamma", "delta")
    return Job(
        model,
        not wells,
        partial(report, model, _names(wells) if wells else None),
        on_cells=None if arguments.mesh else partial(build, **data_of(model)),
        notes=notes,
        facts={"prior": {name: getattr(model.matern, name) for name in facts}, "heads": heads},
    )


def _names(wells: Observations) -> list[str]:
    lines = wells.table.lines
    return [name or f"line {line}" for name, line in zip(wells.names, lines, strict=True)]


def _check_flags(arguments: argparse.Namespace) -> None:
    if arguments.columns and not arguments.observations:
        raise InputError("--columns names the columns of --observations, which is not given.")
    if arguments.pumping_columns and not arguments.pumping:
        raise InputError("--pumping-columns names the columns of --pumping, which is not given.")
    if arguments.extraction_sign and not arguments.pumping:
        raise InputError("--extraction-sign is for the rates of --pumping, which is not given.")
    names = [name for name, _ in arguments.head or ()]
    if len(set(names)) < len(names):
        raise InputError("--head gives one boundary two heads.")
    for path in (arguments.observations, arguments.pumping):
        if path and path.resolve() == (arguments.output / FIT_TABLE).resolve():
            raise InputError(f"the run would write over {path}. Name another --output.")


def _read_tables(
    arguments: argparse.Namespace, dimension: int
) -> tuple[Observations | None, Observations | None]:
    axes, path = "xyz"[:dimension], arguments.observations
    wells = path and read_observations(path, axes, arguments.columns, arguments.noise is None)
    if wells and wells.noise is not None and arguments.noise is not None:
        raise InputError(f"{path} has a noise column; leave out --noise.")
    pumps = arguments.pumping and read_pumping(arguments.pumping, axes, arguments.pumping_columns)
    if pumps and arguments.extraction_sign == "negative":
        pumps = replace(pumps, values=-pumps.values)
    return wells, pumps


def _on_mesh(read: Observations, mesh: Any) -> Observations:
    """Move the points that lie just outside the mesh onto its boundary; refuse any others."""
    from ..problems._domain import extent, snaps

    points, gaps, box = read.points.copy(), {}, box_text(*extent(mesh))
    for row, gap, place in snaps(mesh, read.points, read.rounding):
        if place is None:
            raise read.table.error(
                row,
                f"the point {point_text(points[row])} lies outside the mesh, which spans {box}. "
                f"It is {gap:.3g} from the boundary.",
            )
        points[row], gaps[str(read.table.lines[row])] = place, gap
    if not gaps:
        return read
    note = (
        f"{read.table.path}: moved {plural(len(gaps), 'point')} onto the mesh's boundary, by at "
        f"most {max(gaps.values()):.2g}: line{'s' * (len(gaps) > 1)} {listed([*gaps])}."
    )
    return replace(read, points=points, notes=(*read.notes, note))


def _check_range(
    wells: Observations,
    noise: Any,
    heads: dict[str, float],
    pumps: Observations | None,
    recharge: float,
) -> None:
    """Refuse values that no parameter can explain.

    Only a source lifts the head above the highest fixed one, and only a sink lowers it below the
    lowest. A value is far out if it misses by more than the heads' range, and more than noise can.
    """
    inflows = np.append(-pumps.values if pumps else [], recharge)
    low, high = min(heads.values()), max(heads.values())
    if low == high:
        return  # Then nothing sets a scale.
    slack = np.maximum(high - low, 0 if noise is None else _NOISES_OFF * noise)
    too_low = (wells.values < low - slack) & (inflows.min() >= 0)
    too_high = (wells.values > high + slack) & (inflows.max() <= 0)
    for row in (far := np.flatnonzero(too_low | too_high)):
        others = f", as do {len(far) - 1} more" * (len(far) > 1)
        sign = " Every pump is injecting; see --extraction-sign." * _all_inject(pumps)
        raise wells.table.error(
            row,
            f"the value {wells.values[row]:.12g} lies far outside the fixed heads, {low:.12g} to "
            f"{high:.12g}{others}. Set those with --head SIDE=VALUE, in the unit of the values; "
            f"or leave the cell empty if it means no data.{sign}",
        )


def _flow_note(heads: dict[str, float], pumps: Observations | None, recharge: float) -> str:
    fixed = ", ".join(f"{head:.12g} on {quoted(name)}" for name, head in heads.items())
    parts = [f"heads: {fixed}; no flow across the rest of the boundary"]
    rates = pumps.values if pumps else np.empty(0)
    for verb, own in (("extracting", rates[rates > 0]), ("injecting", -rates[rates < 0])):
        if len(own):
            parts.append(f"{plural(len(own), 'pump')} {verb} {own.sum():g} in all")
    if n_idle := int(np.sum(rates == 0)):
        parts.append(f"{plural(n_idle, 'pump')} idle")
    if recharge:
        parts.append(f"recharge {recharge:g}")
    return "; ".join(parts) + "."


def _all_inject(pumps: Observations | None) -> bool:
    return pumps is not None and bool(pumps.values.min() < 0 and pumps.values.max() <= 0)


def _sign_notes(pumps: Observations | None, arguments: argparse.Namespace) -> list[str]:
    if arguments.extraction_sign or not _all_inject(pumps):
        return []
    return [
        f"warning: no rate in {arguments.pumping} is positive, so every pump is injecting water. "
        "If they extract it, with MODFLOW's sign, pass --extraction-sign negative; if they do "
        "inject, --extraction-sign positive says so."
    ]


def _prior_notes(model: Any, arguments: argparse.Namespace) -> list[str]:
    matern, mesh = model.matern, model.prior.Vh.mesh()
    notes = [
        f"prior of m: mean {np.log(arguments.transmissivity or 1):.3g}, standard deviation "
        f"{matern.deviation:.3g} mid-domain, correlation length {matern.correlation_length:.4g} "
        f"(gamma {matern.gamma:.4g}, delta {matern.delta:.4g})."
    ]
    widths = np.ptp(mesh.coordinates()[mesh.cells()], axis=1).max(axis=1)
    width = np.median(mesh.mpi_comm().allgather(np.median(widths)))
    if matern.correlation_length < _FEWEST_CELLS_A_LENGTH * width:
        notes.append(
            f"warning: cells about {width:.3g} wide cannot resolve that correlation length, so the "
            "prior is not as stated. Refine the mesh, or raise --correlation-length."
        )
    return notes


def _noise_notes(model: Any, assumed: bool, simulated: bool) -> list[str]:
    if not assumed or simulated:
        return [noise_note(model.noise)]
    origin = ", assumed: 5% of the values' reach from the lowest fixed head. Give --noise"
    notes = [noise_note(model.noise, origin)]
    if len(model.values) > 1 and model.noise > _MOST_LEFT_TO_PRIOR * np.ptp(model.values):
        notes.append("warning: the values differ by little more than that noise.")
    return notes
