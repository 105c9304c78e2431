"""Assemble a compiled form again and again, straight into a NumPy array."""

from __future__ import annotations

import ctypes
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dolfin as dl
import ffc
import numpy as np
import scipy.sparse

from ....common import Array
from ....sparse.factor import lane_zeros
from ..vectors import entries
from .cells import library as loop_library
from .cells import wide_library
from .forms import FrozenForm

_BLOCK = 8
"""Cells to a block of a table, as in cells.cpp: the most that one instruction serves."""
_WIDE_FROM = 2000
"""On fewer cells, a wide kernel does not repay its compilation."""
_MOST_WIDE_KERNELS = 12
"""A form that holds the time as a number is a new kernel at each step; stop compiling those."""
_REST = -1
"""The subdomain number of whatever has no integral of its own."""


class _Part(ctypes.Structure):
    _fields_ = (("form", ctypes.c_void_p), ("subdomain", ctypes.c_int), ("facets", ctypes.c_void_p))


@dataclass(frozen=True)
class _Region:
    """The cells of one integral and, for a boundary integral, each cell's local facet."""

    key: tuple[Any, ...]
    subdomain: int
    cells: Array
    facets: Array | None


class Assembly:
    """The loops over one mesh, which share their tables of geometry and destinations."""

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._tables: dict[Any, Any] = {}
        self._wide_libraries: dict[str, Any] = {}

    def vector(self, form: FrozenForm) -> Callable[[], Array]:
        """Return a function that assembles a linear form's local entries."""
        if (loop := self.loop(form)) is not None:
            return loop
        tensor = dl.assemble(form.compiled)
        return lambda: dl.assemble(form.compiled, tensor=tensor).get_local()

    def loop(
        self, form: FrozenForm, pattern: scipy.sparse.csr_matrix | None = None
    ) -> CellLoop | None:
        """Return a loop for a linear form, or a bilinear one's values; None if dolfin is needed."""
        if not self.can_loop(form):
            return None
        return self._filled(CellLoop(form, pattern), form, pattern, _WIDE_FROM)

    def lane_loop(
        self, form: FrozenForm, pattern: scipy.sparse.csr_matrix | None, fields: dict[int, Array]
    ) -> CellLoop:
        """The same for several particles. `fields` holds their values, by each function's id."""
        return self._filled(LaneLoop(form, pattern, fields), form, pattern, 0)

    def _filled(
        self,
        loop: CellLoop,
        form: FrozenForm,
        pattern: scipy.sparse.csr_matrix | None,
        wide_from: int,
    ) -> CellLoop:
        for region in self._regions(form):
            wide = region.facets is None and len(region.cells) >= wide_from
            loop.add(
                region,
                self._kept((region.key, "corners"), self._corners, region),
                [self._places_of(each, region) for each in form.coefficients],
                self._kept(
                    (region.key, id(pattern), *(space.id() for space in form.spaces)),
                    self._destinations,
                    *(region, form.spaces, pattern),
                ),
                self._wide_library(form.form) if wide else None,
            )
        return loop

    def can_loop(self, form: FrozenForm) -> bool:
        """Say whether the form is over cells and boundary facets of a flat, serial mesh."""
        mesh = self._mesh
        return (
            loop_library() is not None
            and mesh.mpi_comm().size == 1
            and mesh.geometry().degree() == 1
            and mesh.geometry().dim() == mesh.topology().dim()
            and form.mesh.id() == mesh.id()
            and all(
                each.integral_type() in ("cell", "exterior_facet") for each in form.form.integrals()
            )
            and all(
                isinstance(each, dl.Constant)
                or (
                    isinstance(each, dl.Function) and each.function_space().mesh().id() == mesh.id()
                )
                for each in form.coefficients
            )
        )

    def _regions(self, frozen: FrozenForm) -> Iterator[_Region]:
        form, markers_by_kind = frozen.form, frozen.markers
        for kind in sorted({integral.integral_type() for integral in form.integrals()}):
            cells, facets = np.arange(self._mesh.num_cells()), None
            entities = cells
            if kind == "exterior_facet":
                cells, facets, entities = self._boundary
            labels, markers = np.full(len(cells), _REST), markers_by_kind.get(kind)
            if markers is not None:
                ids = [integral.subdomain_id() for integral in form.integrals_by_type(kind)]
                named = [i for each in ids if not isinstance(each, str) for i in np.ravel(each)]
                marks = markers.array()[entities].astype(int)
                labels = np.where(np.isin(marks, named), marks, _REST)
            for label in map(int, np.unique(labels)):
                chosen = labels == label
                key = (kind, label, np.packbits(chosen).tobytes())
                region = (key, label, cells[chosen], None if facets is None else facets[chosen])
                yield self._kept(key, _Region, *region)

    @cached_property
    def _boundary(self) -> tuple[Array, Array, Array]:
        """Each boundary facet's cell, its number in that cell, and its number in the mesh."""
        mesh, dimension = self._mesh, self._mesh.topology().dim()
        mesh.init(dimension - 1)
        mesh.init(dimension, dimension - 1)
        facets = np.array(mesh.topology()(dimension, dimension - 1)(), dtype=int)
        facets = facets.reshape(mesh.num_cells(), -1)
        cells, local = np.nonzero(np.bincount(facets.ravel())[facets] == 1)
        return cells, local, facets[cells, local]

    def _kept(self, key: Any, build: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._tables:
            # The arguments are kept too, since keys hold their addresses.
            self._tables[key] = build(*arguments), arguments
        return self._tables[key][0]

    def _corners(self, region: _Region) -> Array:
        return _blocked(self._mesh.coordinates()[self._mesh.cells()[region.cells]])

    def _dofs(self, space: Any, region: _Region) -> Array:
        return self._kept(space.id(), cell_dofs, space)[region.cells]

    def _places_of(self, coefficient: Any, region: _Region) -> Array:
        """Return where each cell finds its values of a coefficient."""
        if isinstance(coefficient, dl.Function):
            space = coefficient.function_space()
            return self._kept((region.key, space.id()), lambda: _blocked(self._dofs(space, region)))
        same = np.arange(coefficient.value_size(), dtype=np.intc)
        return self._kept(
            (region.key, "constant", len(same)),
            lambda: _blocked(np.tile(same, (len(region.cells), 1))),
        )

    def _destinations(
        self, region: _Region, spaces: list[Any], pattern: scipy.sparse.csr_matrix | None
    ) -> Array:
        """Return where each entry of a cell's tensor goes; padding cells add into a spare one."""
        rows = self._dofs(spaces[0], region)
        if pattern is None:
            return _blocked(rows, padding=spaces[0].dim())
        (n_rows, width), rows = pattern.shape, rows.astype(np.int64)  # 32 bits end at 46,340 rows.
        keys = np.repeat(np.arange(n_rows) * width, np.diff(pattern.indptr)) + pattern.indices
        wanted = rows[:, :, None] * width + self._dofs(spaces[1], region)[:, None, :]
        places = np.searchsorted(keys, wanted).astype(np.intc)
        if not np.array_equal(keys.take(places, mode="clip"), wanted):
            raise ValueError("the form has entries outside the matrix's pattern")
        return _blocked(places, padding=pattern.nnz)

    def _wide_library(self, form: Any) -> Any:
        known = self._wide_libraries
        if form.signature() not in known and len(known) < _MOST_WIDE_KERNELS:
            kernel = _kernel_source(form)
            known[form.signature()] = wide_library(kernel) if kernel else None
        return known.get(form.signature())


class CellLoop:
    """dolfin's own kernels, in loops whose geometry and destinations are worked out once."""

    def __init__(self, form: FrozenForm, pattern: scipy.sparse.csr_matrix | None) -> None:
        ufc = self._ufc = form.kernels()
        self._size, self.wide = form.spaces[0].dim() if pattern is None else pattern.nnz, False
        values = [*map(self._values_of, form.coefficients)]
        self._values = _pointers(values)
        self._calls: list[tuple[Any, tuple[int, ...]]] = []
        self._kept_alive: list[Any] = [form, dl.cpp.fem.make_ufc_form(ufc), values]

    def _values_of(self, coefficient: Any) -> Array:
        is_function = isinstance(coefficient, dl.Function)
        return entries(coefficient.vector()) if is_function else coefficient.values()

    def add(
        self, region: _Region, corners: Array, places: list[Array], destinations: Array, wide: Any
    ) -> None:
        facets = None if region.facets is None else _blocked(region.facets.astype(np.intc))
        part = _Part(self._ufc, region.subdomain, None if facets is None else facets.ctypes.data)
        sizes = np.array([each.shape[1] for each in places], dtype=np.intc)
        tables = (corners, self._values, _pointers(places), sizes)
        arguments = (
            ctypes.addressof(part),
            *corners.shape[:2],
            *(table.ctypes.data for table in tables),
            destinations.shape[1],
            destinations.ctypes.data,
        )
        library: Any = wide or loop_library()
        self._calls.append((library, arguments))
        self._kept_alive += [part, facets, tables, places, destinations]
        self.wide |= wide is not None

    def __call__(self) -> Array:
        out = np.zeros(self._size + 1)
        address = out.ctypes.data
        for library, arguments in self._calls:
            library.assemble_cells(*arguments, address)
        return out[:-1]


class LaneLoop(CellLoop):
    """Its answer is (entries, lanes), and is overwritten by the next."""

    def __init__(
        self, form: FrozenForm, pattern: scipy.sparse.csr_matrix | None, fields: dict[int, Array]
    ) -> None:
        self._fields = fields
        super().__init__(form, pattern)
        self._varies = np.array([id(each) in fields for each in form.coefficients], dtype=np.intc)
        self._out = lane_zeros(self._size + 1)
        self._fixed: Array | None = None

    def _values_of(self, coefficient: Any) -> Array:
        mine = self._fields.get(id(coefficient))
        return super()._values_of(coefficient) if mine is None else mine

    def __call__(self) -> Array:
        out = self._out
        if self._fixed is not None:
            out[:] = self._fixed
            return out[:-1]
        out.fill(0.0)
        for library, arguments in self._calls:
            library.assemble_particles(
                *arguments, out.ctypes.data, self._varies.ctypes.data, out.shape[1]
            )
        if not self._varies.any():
            self._fixed = out.copy()
        return out[:-1]


def cell_dofs(space: Any) -> Array:
    """Return each cell's local degrees of freedom, (cells, dofs a cell)."""
    dofmap = space.dofmap()
    return np.array([dofmap.cell_dofs(c) for c in range(space.mesh().num_cells())], dtype=np.intc)


def _blocked(table: Array, padding: int | None = None) -> Array:
    """Turn (cells, ...) into (blocks, entries a cell, _BLOCK); by default the last cell pads."""
    table = table.reshape(len(table), -1)
    padded = np.pad(table, ((0, -len(table) % _BLOCK), (0, 0)), mode="edge")
    if padding is not None:
        padded[len(table) :] = padding
    return np.ascontiguousarray(padded.reshape(-1, _BLOCK, table.shape[1]).transpose(0, 2, 1))


def _kernel_source(form: Any) -> str | None:
    """Return the body of the cell kernel that dolfin compiles for the form, if there is one."""
    parameters = ffc.default_jit_parameters() | dict(dl.parameters["form_compiler"])
    ffc.log.push_level(ffc.log.ERROR)
    try:
        code = "".join(ffc.compile_form(form, parameters=parameters))
    finally:
        ffc.log.pop_level()
    kernels = re.findall(r"void tabulate_tensor\((.*?)\n  \{\n(.*?)\n  \}\n", code, re.DOTALL)
    bodies = [body for arguments, body in kernels if "size_t facet" not in arguments]
    return bodies[0] if len(bodies) == 1 else None


def _pointers(arrays: list[Any]) -> Array:
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
