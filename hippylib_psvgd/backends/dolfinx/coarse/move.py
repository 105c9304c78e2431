"""Carry a problem's spaces, coefficients, markers and boundary values to a coarser mesh."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from ....common import Array
from ...pde import move
from ...pde.coarse import pair as shared
from ...thinning import WholeMesh
from ..accelerated.forms import FrozenForm
from ..dofs import cell_dofs, located, scalar_spaces
from ..vectors import owned
from .meshes import nearest_markers, serial_mesh


class Move(move.Move):
    def __init__(self, space: Any, coarse: WholeMesh) -> None:
        super().__init__(space.mesh, coarse, serial_mesh(coarse, space.mesh))

    def pair(self, fine: Any) -> SpacePair:
        return self._once(self._new_pair, fine)

    def coefficient(self, fine: Any) -> Any:
        return self._once(self._projected, fine) if isinstance(fine, fem.Function) else fine

    def markers(self, fine: Any) -> Any:
        return self._once(lambda each: nearest_markers(self._fine, each, self.mesh), fine)

    def _new_pair(self, fine: Any) -> SpacePair:
        coarse = fem.functionspace(self.mesh, fine.ufl_element())
        return SpacePair(fine, coarse, self._whole, self._fine.comm)

    def _projected(self, fine: Any) -> Any:
        pair = self.pair(fine.function_space)
        function = fem.Function(pair.coarse)
        function.x.array[:] = pair.projected(owned(fine.x))
        return function


class SpacePair(shared.SpacePair):
    located = staticmethod(located)

    def _basis(
        self, component: int, rows: Array, cells: Array, weights: Array
    ) -> tuple[Array, Array]:
        leaf = scalar_spaces(self.coarse)[component]
        cells = np.argsort(leaf.mesh.topology.original_cell_index)[cells]  # dolfinx reorders them.
        element = leaf.element.basix_element
        values = element.tabulate(0, weights @ basix.geometry(element.cell_type))
        return values[0, :, :, 0], cell_dofs(leaf)[cells]

    def _integrals(self) -> Array:
        test = ufl.TestFunction(self.fine)
        parts = [test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test]
        return FrozenForm(sum(parts[1:], parts[0]) * ufl.dx, self.fine.mesh).vector_assembler()()
