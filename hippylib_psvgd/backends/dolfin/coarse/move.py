"""Carry a problem's spaces, coefficients, markers and boundary values to a coarser mesh."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np

from ....common import Array
from ...pde import move
from ...pde.coarse import pair as shared
from ...thinning import Blocks, WholeMesh
from ..factors import petsc_matrix
from ..vectors import cell_dofs, fill, located, scalar_spaces
from .meshes import BY_DIRECTIONS, nearest_markers, serial_mesh


def _has_directions(leaf: Any) -> bool:
    return leaf.ufl_element().family() in BY_DIRECTIONS


class Move(move.Move):
    def __init__(self, space: Any, coarse: WholeMesh) -> None:
        super().__init__(space.mesh(), coarse, serial_mesh(coarse, space.mesh()))

    def pair(self, fine: Any) -> SpacePair:
        return self._once(self._new_pair, fine, ("space", fine.id()))

    def coefficient(self, fine: Any) -> Any:
        moves = (
            isinstance(fine, dl.Function) and fine.function_space().mesh().id() == self._fine.id()
        )
        return self._once(self._projected, fine) if moves else fine

    def markers(self, fine: Any) -> Any:
        return self._once(lambda each: nearest_markers(each, self.mesh), fine)

    def _new_pair(self, fine: Any) -> SpacePair:
        periodic = fine.dofmap().constrained_domain
        coarse = dl.FunctionSpace(self.mesh, fine.ufl_element(), constrained_domain=periodic)
        return SpacePair(fine, coarse, self._whole, self._fine.mpi_comm())

    def _projected(self, fine: Any) -> Any:
        pair = self.pair(fine.function_space())
        function = dl.Function(pair.coarse)
        fill(function.vector(), pair.projected(fine.vector().get_local()))
        return function


class SpacePair(shared.SpacePair):
    located = staticmethod(located)

    def _basis(
        self, component: int, rows: Array, cells: Array, weights: Array
    ) -> tuple[Array, Array]:
        leaf = [*scalar_spaces(self.coarse)][component]
        degree, dimension = leaf.ufl_element().degree(), self.mesh.dimension
        if degree == 0:
            return np.ones((len(weights), 1)), cell_dofs(leaf)[cells]
        powers, vertices = (
            np.array([*np.ndindex(*[degree + 1] * dimension)]),
            np.eye(dimension + 1)[:, 1:],
        )
        if isinstance(self.mesh, Blocks):
            vertices = self.mesh.corners
        else:
            powers = powers[powers.sum(axis=1) <= degree]
        corners = self.mesh.points[self.mesh.cells]
        if _has_directions(leaf):
            nodes = powers / degree
        else:
            nodes = leaf.element().tabulate_dof_coordinates(dl.Cell(leaf.mesh(), 0))
            nodes = self.mesh.weights(nodes, np.zeros(len(nodes), int)) @ vertices
        at_nodes, here = (
            np.prod(x[:, None] ** powers, axis=2) for x in (nodes, weights @ vertices)
        )
        values = here @ np.linalg.inv(at_nodes)
        if _has_directions(leaf):
            fields = _basis_fields(leaf.element(), corners, nodes)[cells]
            values = np.einsum("rn,rnbx,rx->rb", values, fields, self._fine_directions[rows])
        return values, cell_dofs(leaf)[cells]

    def _directions(self, space: Any) -> Array:
        directions, leaves = super()._directions(space), scalar_spaces(space)
        if any(map(_has_directions, leaves)):
            for axis, unit in enumerate(np.eye(directions.shape[1])):
                field = np.hstack([unit if _has_directions(leaf) else 0.0 for leaf in leaves])
                constant = dl.Constant(field.reshape(space.ufl_element().value_shape()))
                directions[:, axis] = dl.interpolate(constant, space).vector().get_local()
        return directions

    def _integrals(self) -> Array:
        test, trial = dl.TestFunction(self.fine), dl.TrialFunction(self.fine)
        parts = [test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test]
        integrals = dl.assemble(sum(parts[1:], parts[0]) * dl.dx).get_local()
        has_directions = np.array([*map(_has_directions, scalar_spaces(self.fine))])
        if not has_directions.any():
            return integrals
        squares = petsc_matrix(dl.assemble(dl.inner(trial, test) * dl.dx)).getDiagonal().getArray()
        return np.where(has_directions[self._places[1]], squares, integrals)


def _basis_fields(element: Any, corners: Array, nodes: Array) -> Array:
    """Return a vector element's basis at reference `nodes`: (cells, nodes, basis, dimension)."""
    places = corners[:, :1] + nodes @ (corners[:, 1:] - corners[:, :1])
    found = [
        element.evaluate_basis_all(place, cell.ravel(), -1)
        for cell, own in zip(corners, places, strict=True)
        for place in own
    ]
    return np.reshape(found, (*places.shape[:2], -1, places.shape[2]))
