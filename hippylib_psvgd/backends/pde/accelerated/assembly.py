"""Assemble a compiled form again and again, straight into a NumPy array."""

from __future__ import annotations

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ....common import Array
from ....sparse.factor import lane_zeros
from . import cells
from .forms import Form

_BLOCK = 8
"""Cells to a block of a table, as in cells.cpp: the most that one instruction serves."""
_WIDE_FROM = 2000
"""On fewer cells, a wide kernel does not repay its compilation."""


class _Part(ctypes.Structure):
    _fields_ = (("code", ctypes.c_void_p), ("number", ctypes.c_int), ("facets", ctypes.c_void_p))


@dataclass(frozen=True)
class Region:
    """The cells of one integral and, for a boundary integral, each cell's local facet."""

    key: tuple[Any, ...]
    integral: int
    """How the back end knows it."""
    cells: Array
    facets: Array | None


class Assembly(ABC):
    """The loops over one mesh, which share their tables of geometry and destinations."""

    comm: Any
    n_cells: int
    integral: Path
    """The C++ of the back end's `Integral`."""
    include: tuple[str, ...] = ()
    _cell_dofs: Callable[[Any], Array]

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self._tables: dict[Any, Any] = {}

    def vector(self, form: Form) -> Callable[[], Array]:
        """Return a function that assembles a linear form's local entries."""
        return self.loop(form) or form.vector_assembler()

    def loop(self, form: Form, pattern: scipy.sparse.csr_matrix | None = None) -> CellLoop | None:
        """Return a loop for a linear form, or a bilinear one's values; None if FEniCS is needed."""
        if not self.can_loop(form):
            return None
        return self._filled(CellLoop(*self._ends(form, pattern, {})), form, pattern, _WIDE_FROM)

    def lane_loop(
        self, form: Form, pattern: scipy.sparse.csr_matrix | None, fields: dict[int, Array]
    ) -> CellLoop:
        """The same for several particles. `fields` holds their values, by each function's id."""
        varies = [id(each) in fields for each in form.coefficients]
        return self._filled(LaneLoop(*self._ends(form, pattern, fields), varies), form, pattern, 0)

    def _library(self) -> Any:
        return cells.library(self.integral, self.include)

    def _ends(
        self, form: Form, pattern: scipy.sparse.csr_matrix | None, fields: dict[int, Array]
    ) -> tuple[list[Array], int]:
        """Return the values that a loop reads, and how many it writes."""
        values = [fields.get(id(each), self.values_of(each)) for each in form.coefficients]
        return values, self._size_of(form.spaces[0]) if pattern is None else pattern.nnz

    def _filled(
        self,
        loop: CellLoop,
        form: Form,
        pattern: scipy.sparse.csr_matrix | None,
        wide_from: int,
    ) -> CellLoop:
        for region in self.regions(form):
            is_worth_it = region.facets is None and len(region.cells) >= wide_from
            kernel = self._wide_kernel(form, region) if is_worth_it else None
            wide = cells.wide_library(self.integral, kernel, self.include) if kernel else None
            loop.wide |= wide is not None
            loop.add(
                region,
                self._code_of(form, region),
                self._kept((region.key, "corners"), self._corners, region),
                [self._places_of(each, region) for each in form.coefficients],
                self._kept(
                    (region.key, id(pattern), *map(self._key_of, form.spaces)),
                    self._destinations,
                    *(region, form.spaces, pattern),
                ),
                wide or self._library(),
            )
        return loop

    @abstractmethod
    def can_loop(self, form: Form) -> bool: ...

    @abstractmethod
    def regions(self, form: Form) -> Iterator[Region]: ...

    @abstractmethod
    def _code_of(self, form: Form, region: Region) -> tuple[int, int, Any]:
        """Return the address and the number that make an `Integral`, and what must outlive it."""

    @abstractmethod
    def _wide_kernel(self, form: Form, region: Region) -> str | None:
        """Return the body of the region's kernel, if it may be run on several cells at once."""

    @abstractmethod
    def _coordinates(self, numbers: Array) -> Array: ...

    @abstractmethod
    def _key_of(self, space: Any) -> int: ...

    @abstractmethod
    def _size_of(self, space: Any) -> int: ...

    @abstractmethod
    def _space_of(self, coefficient: Any) -> Any:
        """Return None for a constant."""

    @abstractmethod
    def values_of(self, coefficient: Any) -> Array: ...

    def _kept(self, key: Any, build: Callable[..., Any], *arguments: Any) -> Any:
        if key not in self._tables:
            # The arguments are kept too, since keys hold their addresses.
            self._tables[key] = build(*arguments), arguments
        return self._tables[key][0]

    def _corners(self, region: Region) -> Array:
        return _blocked(self._coordinates(region.cells))

    def _dofs(self, space: Any, region: Region) -> Array:
        return self._kept(self._key_of(space), self._cell_dofs, space)[region.cells]

    def _places_of(self, coefficient: Any, region: Region) -> Array:
        """Return where each cell finds its values of a coefficient."""
        if (space := self._space_of(coefficient)) is not None:
            key = region.key, self._key_of(space)
            return self._kept(key, lambda: _blocked(self._dofs(space, region)))
        same = np.arange(self.values_of(coefficient).size, dtype=np.intc)
        return self._kept(
            (region.key, "constant", len(same)),
            lambda: _blocked(np.tile(same, (len(region.cells), 1))),
        )

    def _destinations(
        self, region: Region, spaces: list[Any], pattern: scipy.sparse.csr_matrix | None
    ) -> Array:
        """Return where each entry of a cell's tensor goes; padding cells add into a spare one."""
        rows = self._dofs(spaces[0], region)
        if pattern is None:
            return _blocked(rows, padding=self._size_of(spaces[0]))
        (n_rows, width), rows = pattern.shape, rows.astype(np.int64)  # 32 bits end at 46,340 rows.
        keys = np.repeat(np.arange(n_rows) * width, np.diff(pattern.indptr)) + pattern.indices
        wanted = rows[:, :, None] * width + self._dofs(spaces[1], region)[:, None, :]
        places = np.searchsorted(keys, wanted).astype(np.intc)
        if not np.array_equal(keys.take(places, mode="clip"), wanted):
            raise ValueError("the form has entries outside the matrix's pattern")
        return _blocked(places, padding=pattern.nnz)


class CellLoop:
    """FEniCS's own kernels, in loops whose geometry and destinations are worked out once."""

    def __init__(self, values: list[Array], size: int) -> None:
        self._size, self.wide, self._values = size, False, _pointers(values)
        self._calls: list[tuple[Any, tuple[int, ...]]] = []
        self._kept_alive: list[Any] = [values]

    def add(
        self,
        region: Region,
        code: tuple[int, int, Any],
        corners: Array,
        places: list[Array],
        destinations: Array,
        library: Any,
    ) -> None:
        facets = None if region.facets is None else _blocked(region.facets.astype(np.intc))
        part = _Part(*code[:2], None if facets is None else facets.ctypes.data)
        sizes = np.array([each.shape[1] for each in places], dtype=np.intc)
        tables = (corners, self._values, _pointers(places), sizes)
        arguments = (
            ctypes.addressof(part),
            *corners.shape[:2],
            len(places),
            *(table.ctypes.data for table in tables),
            destinations.shape[1],
            destinations.ctypes.data,
        )
        self._calls.append((library, arguments))
        self._kept_alive += [part, code, facets, tables, places, destinations]

    def __call__(self) -> Array:
        out = np.zeros(self._size + 1)
        address = out.ctypes.data
        for library, arguments in self._calls:
            library.assemble_cells(*arguments, address)
        return out[:-1]


class LaneLoop(CellLoop):
    """Its answer is (entries, lanes), and is overwritten by the next."""

    def __init__(self, values: list[Array], size: int, varies: list[bool]) -> None:
        super().__init__(values, size)
        self._varies = np.array(varies, dtype=np.intc)
        self._out = lane_zeros(self._size + 1)
        self._fixed: Array | None = None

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


def _blocked(table: Array, padding: int | None = None) -> Array:
    """Turn (cells, ...) into (blocks, entries a cell, _BLOCK); by default the last cell pads."""
    table = table.reshape(len(table), -1)
    padded = np.pad(table, ((0, -len(table) % _BLOCK), (0, 0)), mode="edge")
    if padding is not None:
        padded[len(table) :] = padding
    return np.ascontiguousarray(padded.reshape(-1, _BLOCK, table.shape[1]).transpose(0, 2, 1))


def _pointers(arrays: list[Any]) -> Array:
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
