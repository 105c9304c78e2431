"""Assemble a compiled form again and again, straight into a NumPy array."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import dolfin as dl
import ffc
import numpy as np
import scipy.sparse
from dolfin.jit.jit import dolfin_pc, ffc_jit

from ..common import Array
from . import native
from .factors import petsc_matrix
from .vectors import entries

_WIDE_FROM = 2000
"""On fewer cells, a wide kernel does not repay its compilation."""


def assembler(form: Any, pattern: scipy.sparse.csr_matrix | None = None) -> Callable[[], Array]:
    """Return a function that assembles a linear form, or a bilinear one's values in `pattern`."""
    compiled = dl.Form(form)
    used = [
        form.coefficients()[compiled.original_coefficient_position(i)]
        for i in range(compiled.num_coefficients())
    ]
    library = native.library()
    if library is not None and _is_plain(form, compiled.mesh(), used):
        return _CellLoop(library, form, compiled.mesh(), used, pattern)
    tensor = dl.assemble(compiled, keep_diagonal=True)
    if pattern is None:
        return lambda: dl.assemble(compiled, tensor=tensor).get_local()
    return lambda: petsc_matrix(
        dl.assemble(compiled, tensor=tensor, keep_diagonal=True)
    ).getValuesCSR()[2]


def cell_dofs(space: Any) -> Array:
    """Return each cell's local degrees of freedom, (cells, dofs a cell)."""
    dofmap = space.dofmap()
    return np.array([dofmap.cell_dofs(c) for c in range(space.mesh().num_cells())], dtype=np.intc)


def _is_plain(form: Any, mesh: Any, coefficients: list[Any]) -> bool:
    """Say whether the form is one integral over a whole, flat, serial mesh of known functions."""
    return (
        mesh.mpi_comm().size == 1
        and mesh.geometry().degree() == 1
        and mesh.geometry().dim() == mesh.topology().dim()
        and all(
            integral.integral_type() == "cell"
            and integral.subdomain_id() in ("everywhere", "otherwise")
            for integral in form.integrals()
        )
        and all(
            isinstance(c, dl.Constant)
            or (isinstance(c, dl.Function) and c.function_space().mesh().id() == mesh.id())
            for c in coefficients
        )
    )


class _CellLoop:
    """dolfin's own cell kernel, in a loop whose geometry and destinations are worked out once."""

    def __init__(
        self,
        library: Any,
        form: Any,
        mesh: Any,
        coefficients: list[Any],
        pattern: scipy.sparse.csr_matrix | None,
    ) -> None:
        parameters = {"external_include_dirs": dolfin_pc["include_dirs"]}
        ufc = ffc_jit(form, form_compiler_parameters=parameters, mpi_comm=mesh.mpi_comm())[0]
        self._owner = dl.cpp.fem.make_ufc_form(ufc)
        coordinates = _blocked(mesh.coordinates()[mesh.cells()])

        spaces = [argument.function_space() for argument in form.arguments()]
        targets, self._size = cell_dofs(spaces[0]), spaces[0].dim()
        if pattern is not None:
            n = np.int64(pattern.shape[1])
            keys = np.repeat(np.arange(n) * n, np.diff(pattern.indptr)) + pattern.indices
            wanted = targets[:, :, None] * n + cell_dofs(spaces[1])[:, None, :]
            targets, self._size = np.searchsorted(keys, wanted).astype(np.intc), pattern.nnz

        values, dofs = [], []
        for each in coefficients:
            if isinstance(each, dl.Function):
                values.append(entries(each.vector()))
                dofs.append(_blocked(cell_dofs(each.function_space())))
            else:
                values.append(each.values())
                everywhere = np.tile(np.arange(len(values[-1]), dtype=np.intc), (len(targets), 1))
                dofs.append(_blocked(everywhere))
        # The cells that pad the last block add into a spare entry.
        targets = _blocked(targets, padding=self._size)
        sizes = np.array([each.shape[1] for each in dofs], dtype=np.intc)
        tables = [_pointers(values), _pointers(dofs), sizes]
        self._kept_alive = (coefficients, values, dofs, tables, coordinates, targets)
        self._arguments = (
            ufc,
            *coordinates.shape[:2],
            *(array.ctypes.data for array in (coordinates, *tables)),
            targets.shape[1],
            targets.ctypes.data,
        )
        kernel = _kernel_source(form) if mesh.num_cells() >= _WIDE_FROM else None
        self.wide = native.wide_library(kernel) if kernel else None
        self._assemble = (self.wide or library).assemble_cells

    def __call__(self) -> Array:
        out = np.zeros(self._size + 1)
        self._assemble(*self._arguments, out.ctypes.data)
        return out[:-1]


def _blocked(table: Array, padding: int | None = None) -> Array:
    """Turn (cells, ...) into (blocks, entries a cell, 8); by default the last cell pads."""
    table = table.reshape(len(table), -1)
    padded = np.pad(table, ((0, -len(table) % 8), (0, 0)), mode="edge")
    if padding is not None:
        padded[len(table) :] = padding
    return np.ascontiguousarray(padded.reshape(-1, 8, table.shape[1]).transpose(0, 2, 1))


def _kernel_source(form: Any) -> str | None:
    """Return the body of the cell kernel that dolfin compiles for the form."""
    parameters = ffc.default_jit_parameters() | dict(dl.parameters["form_compiler"])
    ffc.log.push_level(ffc.log.ERROR)
    try:
        code = "".join(ffc.compile_form(form, parameters=parameters))
    finally:
        ffc.log.pop_level()
    bodies = re.findall(r"void tabulate_tensor\(.*?\n  \{\n(.*?)\n  \}\n", code, re.DOTALL)
    return bodies[0] if len(bodies) == 1 else None


def _pointers(arrays: list[Any]) -> Array:
    return np.array([array.ctypes.data for array in arrays], dtype=np.uintp)
