"""What drives the flow in an aquifer: fixed heads, pumping wells and recharge."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

# First: where FEniCS is missing, this says how to install it.
from ._fenics import dl, hp  # isort: skip
from petsc4py import PETSc
from scipy.spatial import cKDTree

from ..backends.dolfin.vectors import fill
from ..common import Array, InputError, real_array
from ..readers.text import listed, point_text, quoted
from ._domain import extent, facets, pieces
from ._pde import check_points, point_rows

_SIDES = {  # Each side's axis, and whether it is at the upper end.
    "left": (0, False), "right": (0, True), "bottom": (-1, False), "top": (-1, True),
    "west": (0, False), "east": (0, True), "south": (1, False), "north": (1, True),
}  # fmt: skip
_LEVEL = 1e-6  # Of the mesh's size: how far a side's vertices may be from its line or plane.


def fixed_heads(mesh: Any, heads: Mapping[str, float], has_sources: bool) -> list[tuple[Any, ...]]:
    """Return each head with its place, for `dolfin.DirichletBC`. Of two, the later holds."""
    if not heads or not np.all(np.isfinite(real_array([*heads.values()], "heads"))):
        raise InputError("the head must be fixed, at a finite value, on at least one boundary.")
    # A named boundary may be a river that crosses the mesh.
    indices, vertices, exterior = facets(mesh, bool(getattr(mesh, "named_boundaries", None)))
    marks = dl.MeshFunction("size_t", mesh, mesh.topology().dim() - 1, 0)
    for mark, name in enumerate(heads, 1):
        marks.array()[indices[_select(mesh, name, vertices, exterior)]] = mark
    held = [vertices[marks.array()[indices] == mark] for mark in range(1, len(heads) + 1)]
    _check_flow(mesh, dict(zip(heads, held, strict=True)), heads, has_sources)
    return [(dl.Constant(head), marks, mark) for mark, head in enumerate(heads.values(), 1)]


def _select(mesh: Any, name: str, vertices: Array, exterior: Array) -> Array:
    """Say which of this process's facets make up a named boundary, or else a side."""
    named, (low, high) = getattr(mesh, "named_boundaries", {}), extent(mesh)
    choices = f"The mesh's named boundaries are {listed([*map(quoted, named)])}. " * bool(named)
    choices += f"The sides are {', '.join(_SIDES)}."
    corners, comm = mesh.coordinates()[vertices], mesh.mpi_comm()
    matching = [name] if name in named else [n for n in named if n.casefold() == name.casefold()]
    if matching:
        midpoints = np.vstack([named[each] for each in matching])
        found, chosen = np.zeros(len(midpoints), dtype=bool), np.zeros(len(corners), dtype=bool)
        if np.isfinite(midpoints).all():
            distances, nearest = cKDTree(midpoints).query(corners.mean(axis=1))
            chosen = distances <= _LEVEL * np.ptp(corners, axis=1).max(axis=1)
            found[nearest[chosen]] = True
        if not np.any(comm.allgather(found), axis=0).all():
            raise InputError(
                f"the boundary {quoted(name)} does not follow the sides of the mesh's cells. In "
                "gmsh, embed it in the surface or volume, or use `fragment`."
            )
        return chosen
    others = {n.casefold(): has_cells for n, has_cells in getattr(mesh, "other_groups", {}).items()}
    if others.get(name.casefold()) is False:
        raise InputError(
            f"the mesh's file names the group {quoted(name)}, but puts no cell in it. Mesh its "
            "curves or surfaces; in gmsh's format 2.2, save without Mesh.SaveAll, which drops "
            "the tags."
        )
    if name.casefold() not in _SIDES:
        if name.casefold() in others:
            kind = "curves" if len(low) == 2 else "surfaces"
            raise InputError(
                f"the group {quoted(name)} has no {kind}, so is no boundary. {choices}"
            )
        raise InputError(f"there is no boundary {quoted(name)}. {choices}")
    axis, upper = _SIDES[name.casefold()]
    level = (high if upper else low)[axis]
    on_level = np.abs(corners[:, :, axis] - level) < _LEVEL * (high - low)[axis]
    chosen = exterior & on_level.all(axis=1)
    if not comm.allreduce(int(chosen.sum())):
        raise InputError(
            f"the mesh has no level {name} edge, at {'xyz'[: len(low)][axis]} = {level:.12g}. Say "
            f"where the head is fixed, with --head NAME=VALUE. {choices}"
        )
    return chosen


def _check_flow(
    mesh: Any, held: dict[str, Array], heads: Mapping[str, float], has_sources: bool
) -> None:
    """Refuse a piece of the mesh whose heads are undetermined, or say nothing of the parameter."""
    (n_pieces, own_piece), comm = pieces(mesh), mesh.mpi_comm()
    levels: list[set[float]] = [set() for _ in range(n_pieces)]
    for name, vertices in held.items():
        for reached in np.concatenate(comm.allgather(np.unique(own_piece[vertices]))):
            levels[reached].add(heads[name])
    for number, found in enumerate(levels):
        if len(found) >= (1 if has_sources else 2):
            continue
        place = np.vstack(comm.allgather(mesh.coordinates()[own_piece == number][:1]))[0]
        where = f" in the separate piece of the mesh at {point_text(place)}" * (len(levels) > 1)
        raise InputError(
            f"nothing flows{where}: it takes two different fixed heads, or one with pumping or "
            "recharge."
        )


class Outflow:
    """The flow out through a fixed head, as the equations' residual there. It conserves mass."""

    def __init__(self, space: Any, form: Any, fixed: Mapping[str, Any], name: str) -> None:
        matching = (
            [name] if name in fixed else [n for n in fixed if n.casefold() == name.casefold()]
        )
        if not matching:
            raise InputError(
                f"no head is fixed on {quoted(name)}, so no water crosses it. The heads are on "
                f"{listed([*map(quoted, fixed)])}."
            )
        self._state, self._field, test = (dl.Function(space) for _ in range(3))
        for each, (_, *place) in fixed.items():
            dl.DirichletBC(space, dl.Constant(each in matching), *place).apply(test.vector())
        self._flow = -form(self._state, self._field, test)
        self._compiled: dict[int | None, Any] = {}

    def eval(self, x: list[Any]) -> float:
        return dl.assemble(self._form(x, None))

    def grad(self, i: int, x: list[Any], out: Any) -> None:
        fill(out, dl.assemble(self._form(x, i)).get_local())

    def _form(self, x: list[Any], by: int | None) -> Any:
        functions = {hp.STATE: self._state, hp.PARAMETER: self._field}
        for i, function in functions.items():
            fill(function.vector(), x[i].get_local())
        if by not in self._compiled:
            form = self._flow if by is None else dl.derivative(self._flow, functions[by])
            self._compiled[by] = dl.Form(form)
        return self._compiled[by]


def extracted_rates(rates: Any, sign: str | None) -> Array:
    """Return the rates with extraction positive."""
    rates = real_array(rates, "rates")
    if sign not in (None, "positive", "negative"):
        raise InputError(f'extraction_sign must be "positive" or "negative", not {sign!r}.')
    if sign is None and np.any(rates < 0):
        raise InputError(
            "a rate is negative, and its sign may mean either. If it extracts water, as in "
            'MODFLOW, pass extraction_sign="negative"; if it injects, extraction_sign="positive".'
        )
    return -rates if sign == "negative" else rates


def source(space: Any, pumps: Array | None, rates: Array | None, recharge: float) -> Any:
    """Return the function in `space` that puts the same load on it as the wells and the recharge.

    Recharge falls on the whole of a plane mesh, and on the upper surface of a solid one.
    """
    mesh, trial, test = space.mesh(), dl.TrialFunction(space), dl.TestFunction(space)
    mass, function = dl.assemble(trial * test * dl.dx), dl.Function(space)
    if mesh.geometry().dim() == 2 or not recharge:
        load = mass * dl.interpolate(dl.Constant(recharge), space).vector()
    else:
        upward = dl.FacetNormal(mesh)[2]
        load = dl.assemble((upward + abs(upward)) / 2 * test * dl.ds) * recharge
    if pumps is not None:
        check_points(mesh, pumps)
        if rates is None or rates.shape != (len(pumps),) or not np.isfinite(rates).all():
            raise InputError(f"rates must be {len(pumps)} finite numbers, one for each pump.")
        at_pumps, extracted = hp.assemblePointwiseObservation(space, pumps), load.copy()
        own = point_rows(space, at_pumps, pumps)[slice(*at_pumps.local_range(0))]
        at_pumps.transpmult(fill(at_pumps * load, rates[own]), extracted)
        load.axpy(-1.0, extracted)
    ksp = PETSc.KSP().create(mesh.mpi_comm())  # dolfin 2019.1 makes its own on COMM_WORLD.
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    solver = dl.PETScKrylovSolver(ksp)
    solver.set_options_prefix("psvgd_")
    solver.parameters.update({"relative_tolerance": 1e-14, "absolute_tolerance": 0.0})
    solver.set_operator(mass)
    if load.norm("linf") > 0:
        solver.solve(function.vector(), load)
    return function
