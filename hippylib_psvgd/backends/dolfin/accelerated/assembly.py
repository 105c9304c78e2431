"""dolfin's meshes, spaces and kernels, for the cell loops."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import dolfin as dl
import numpy as np
from ffc.backends.ufc import get_include_path

from ....common import Array
from ...pde.accelerated import assembly as shared
from ...pde.accelerated.assembly import Region
from ..form_language import expand_derivatives
from ..vectors import cell_dofs, entries
from .kernels import kernel_source

_MOST_WIDE_KERNELS = 12
"""A form that holds the time as a number is a new kernel at each step; stop compiling those."""
_REST = -1
"""The subdomain number of whatever has no integral of its own."""


class Assembly(shared.Assembly):
    integral, include = Path(__file__).with_name("integral.cpp"), (get_include_path(),)
    _cell_dofs = staticmethod(cell_dofs)

    def __init__(self, mesh: Any) -> None:
        super().__init__(mesh)
        self.comm, self.n_cells = mesh.mpi_comm(), mesh.num_cells()
        self._kernels: dict[str, str] = {}

    def can_loop(self, form: Any) -> bool:
        """Say whether the form is over cells and boundary facets of a flat, serial mesh."""
        mesh = self._mesh
        return (
            self._library() is not None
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

    def regions(self, frozen: Any) -> Iterator[Region]:
        form, markers_by_kind = frozen.form, frozen.markers
        if len({(each.integral_type(), each.subdomain_id()) for each in form.integrals()}) > 1:
            form = expand_derivatives(form)  # A derivative may vanish in some of those regions.
        for kind in sorted({integral.integral_type() for integral in form.integrals()}):
            cells, facets = np.arange(self._mesh.num_cells()), None
            entities = cells
            if kind == "exterior_facet":
                cells, facets, entities = self._boundary
            labels, markers = np.full(len(cells), _REST), markers_by_kind.get(kind)
            ids = [integral.subdomain_id() for integral in form.integrals_by_type(kind)]
            if markers is not None:
                named = [i for each in ids if not isinstance(each, str) for i in np.ravel(each)]
                marks = markers.array()[entities].astype(int)
                labels = np.where(np.isin(marks, named), marks, _REST)
            for label in map(int, np.unique(labels)):
                if label == _REST and not any(isinstance(each, str) for each in ids):
                    continue  # No integral lies there, so a matrix has no entries for it.
                chosen = labels == label
                key = (kind, label, np.packbits(chosen).tobytes())
                region = (key, label, cells[chosen], None if facets is None else facets[chosen])
                yield self._kept(key, Region, *region)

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

    def _code_of(self, form: Any, region: Region) -> tuple[int, int, Any]:
        address = form.kernels()
        return address, region.integral, (form, dl.cpp.fem.make_ufc_form(address))

    def _wide_kernel(self, form: Any, region: Region) -> str | None:
        known, signature = self._kernels, form.form.signature()
        if signature not in known and len(known) < _MOST_WIDE_KERNELS:
            known[signature] = kernel_source(form.form)
        return known.get(signature)

    def _coordinates(self, numbers: Array) -> Array:
        return self._mesh.coordinates()[self._mesh.cells()[numbers]]

    def _key_of(self, space: Any) -> int:
        return space.id()

    def _size_of(self, space: Any) -> int:
        return space.dim()

    def _space_of(self, coefficient: Any) -> Any:
        return coefficient.function_space() if isinstance(coefficient, dl.Function) else None

    def values_of(self, coefficient: Any) -> Array:
        if isinstance(coefficient, dl.Function):
            return entries(coefficient.vector())
        is_constant = isinstance(coefficient, dl.Constant)
        return coefficient.values() if is_constant else np.array([id(coefficient)])
