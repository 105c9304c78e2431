"""Carry a problem's spaces, coefficients, markers and boundary values to a coarser mesh."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ....common import Array
from ...pde.coarse import pair as shared
from ...thinning import Simplices
from ..accelerated.forms import FrozenForm
from ..dofs import cell_dofs, cell_nodes, dof_places, scalar_spaces
from ..vectors import owned
from .meshes import nearest_markers, serial_mesh

_BY_POINT_VALUES = ("P", "CR")


def unsuitable_element(space: Any) -> str | None:
    """Name a part of the space whose unknowns are not a polynomial's values at points."""
    for leaf in scalar_spaces(space):
        family = leaf.ufl_element().family_name
        if family not in _BY_POINT_VALUES or not leaf.element.interpolation_ident:
            return family
    return None


class Move:
    """The coarse mesh is whole on every process. Each first call is collective over the fine."""

    def __init__(self, fine: Any, coarse: Simplices) -> None:
        self._fine, self._simplices, self.mesh = fine, coarse, serial_mesh(coarse, fine)
        self._pairs: dict[int, SpacePair] = {}
        self._moved: dict[int, tuple[Any, Any]] = {}

    def pair(self, fine: Any) -> SpacePair:
        if id(fine) not in self._pairs:
            coarse = fem.functionspace(self.mesh, fine.ufl_element())
            self._pairs[id(fine)] = SpacePair(fine, coarse, self._simplices, self._fine.comm)
        return self._pairs[id(fine)]

    def space(self, fine: Any) -> Any:
        return self.pair(fine).coarse

    def replace(self, unknown: Any, function: Any) -> None:
        self._moved[id(unknown)] = unknown, function

    def coefficient(self, fine: Any) -> Any:
        if not isinstance(fine, fem.Function):
            return fine
        if id(fine) not in self._moved:
            pair = self.pair(fine.function_space)
            self.replace(fine, function := fem.Function(pair.coarse))
            function.x.array[:] = pair.projected(owned(fine.x))
        return self._moved[id(fine)][1]

    def markers(self, fine: Any) -> Any:
        if id(fine) not in self._moved:
            self.replace(fine, nearest_markers(self._fine, fine, self.mesh))
        return self._moved[id(fine)][1]


class SpacePair(shared.SpacePair):
    def _dof_places(self, space: Any) -> tuple[Array, Array]:
        return dof_places(space)

    def _basis(
        self, component: int, rows: Array, cells: Array, weights: Array
    ) -> tuple[Array, Array]:
        mesh, leaf, simplices = self.coarse.mesh, self._leaves[component], self.simplices
        places = np.einsum("ni,nij->nj", weights, simplices.points[simplices.cells[cells]])
        cells = np.argsort(mesh.topology.original_cell_index)[cells]  # dolfinx reorders them.
        corners = mesh.geometry.x[cell_nodes(mesh)[cells], : simplices.dimension]
        frames = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        reference = np.einsum("ni,nij->nj", places - corners[:, 0], frames)
        values = leaf.element.basix_element.tabulate(0, np.ascontiguousarray(reference))
        return values[0, :, :, 0], cell_dofs(leaf)[cells]

    @cached_property
    def _leaves(self) -> list[Any]:
        return scalar_spaces(self.coarse)

    def _integrals(self) -> Array:
        test = ufl.TestFunction(self.fine)
        parts = [test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test]
        return FrozenForm(sum(parts[1:], parts[0]) * ufl.dx, self.fine.mesh).vector_assembler()()
