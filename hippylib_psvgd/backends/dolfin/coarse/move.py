"""Carry a problem's spaces, coefficients, markers and boundary values to a coarser mesh."""

from __future__ import annotations

from itertools import product
from math import comb
from typing import Any

import dolfin as dl
import numpy as np

from ....common import Array
from ...pde.coarse import pair as shared
from ...thinning import Simplices
from ..accelerated.assembly import cell_dofs
from ..vectors import dof_places, fill, scalar_spaces
from .meshes import nearest_markers, serial_mesh

_BY_POINT_VALUES = ("Lagrange", "Discontinuous Lagrange", "Crouzeix-Raviart", "Real")


def unsuitable_element(space: Any) -> str | None:
    """Name a part of the space whose unknowns are not values at points."""
    families = (leaf.ufl_element().family() for leaf in scalar_spaces(space))
    return next((each for each in families if each not in _BY_POINT_VALUES), None)


class Move:
    """The coarse mesh is whole on every process. Each first call is collective over the fine."""

    def __init__(self, fine: Any, coarse: Simplices) -> None:
        self._fine, self._simplices, self.mesh = fine, coarse, serial_mesh(coarse)
        self._pairs: dict[int, SpacePair] = {}
        self._moved: dict[int, tuple[Any, Any]] = {}

    def pair(self, fine: Any) -> SpacePair:
        if fine.id() not in self._pairs:
            periodic = fine.dofmap().constrained_domain
            coarse = dl.FunctionSpace(self.mesh, fine.ufl_element(), constrained_domain=periodic)
            self._pairs[fine.id()] = SpacePair(fine, coarse, self._simplices, self._fine.mpi_comm())
        return self._pairs[fine.id()]

    def space(self, fine: Any) -> Any:
        return self.pair(fine).coarse

    def replace(self, unknown: Any, function: Any) -> None:
        self._moved[id(unknown)] = unknown, function

    def coefficient(self, fine: Any) -> Any:
        if not (isinstance(fine, dl.Function) and self.is_on_mesh(fine.function_space())):
            return fine
        if id(fine) not in self._moved:
            pair = self.pair(fine.function_space())
            self.replace(fine, function := dl.Function(pair.coarse))
            fill(function.vector(), pair.projected(fine.vector().get_local()))
        return self._moved[id(fine)][1]

    def markers(self, fine: Any) -> Any:
        if id(fine) not in self._moved:
            self._moved[id(fine)] = fine, nearest_markers(fine, self.mesh)
        return self._moved[id(fine)][1]

    def is_on_mesh(self, space: Any) -> bool:
        return bool(space.mesh().id() == self._fine.id())


class SpacePair(shared.SpacePair):
    def _dof_places(self, space: Any) -> tuple[Array, Array]:
        return dof_places(space)

    def _basis(self, component: int, cells: Array, weights: Array) -> tuple[Array, Array]:
        leaf = [*scalar_spaces(self.coarse)][component]
        degree, dimension = leaf.ufl_element().degree(), self.simplices.dimension
        if degree == 0:
            return np.ones((len(weights), 1)), cell_dofs(leaf)[cells]
        corners = self.simplices.points[self.simplices.cells[0]]
        nodes = leaf.element().tabulate_dof_coordinates(dl.Cell(leaf.mesh(), 0))
        nodes = (nodes - corners[0]) @ np.linalg.inv(corners[1:] - corners[0])
        powers = [
            each for each in product(range(degree + 1), repeat=dimension) if sum(each) <= degree
        ]
        assert len(nodes) == comb(degree + dimension, degree)
        at_nodes, here = (np.prod(x[:, None] ** powers, axis=2) for x in (nodes, weights[:, 1:]))
        return here @ np.linalg.inv(at_nodes), cell_dofs(leaf)[cells]

    def _integrals(self) -> Array:
        test = dl.TestFunction(self.fine)
        parts = [test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test]
        return dl.assemble(sum(parts[1:], parts[0]) * dl.dx).get_local()
