"""Carry a problem's spaces, coefficients, markers and boundary values to a coarser mesh."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import comb
from typing import Any

import dolfin as dl
import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from ....common import Array
from ...thinning import Simplices
from ..accelerated.assembly import cell_dofs
from ..vectors import dof_places, fill, scalar_spaces
from .meshes import nearest_markers, serial_mesh, whole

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
            self._pairs[fine.id()] = SpacePair(fine, coarse, self._simplices)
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


@dataclass(frozen=True)
class SpacePair:
    """One element on the two meshes. Fine arrays are local, and coarse ones whole."""

    fine: Any
    coarse: Any
    simplices: Simplices

    @cached_property
    def spread(self) -> Any:
        """The local rows of the interpolation from the coarse space to the fine one."""
        places, components = self._places
        cells, weights = self.simplices.locate(places)
        weights = weights.clip(0.0) / weights.clip(0.0).sum(axis=1, keepdims=True)
        spread = scipy.sparse.csr_matrix((len(places), self.coarse.dim()))
        for number, leaf in enumerate(scalar_spaces(self.coarse)):
            rows = np.flatnonzero(components == number)
            values, columns = self._basis(leaf, weights[rows]), cell_dofs(leaf)[cells[rows]]
            entries = values.ravel(), (np.repeat(rows, values.shape[1]), columns.ravel())
            spread += scipy.sparse.csr_matrix(entries, spread.shape)
        spread.data[np.abs(spread.data) < 1e-12] = 0.0
        spread.eliminate_zeros()
        return spread

    def after_spread(self, matrix: Any) -> Any:
        """Return the local rows of a dolfin matrix times the interpolation."""
        starts, columns, values = dl.as_backend_type(matrix).mat().getValuesCSR()
        mine = scipy.sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.size(1)))
        return mine @ scipy.sparse.vstack(self._comm.allgather(self.spread))

    def loads(self, local: Array) -> Array:
        return self._comm.allreduce(self.spread.T @ local)

    def projected(self, values: Array) -> Array:
        """Project in L², which keeps a source's total; but not beyond the fine values' range."""
        found = self._mass.solve(self.loads(self._volumes * values))
        everywhere, (_, fine), (_, coarse) = whole(self._comm, values), self._all, self._own
        for number in np.unique(coarse):
            known = everywhere[fine == number]
            found[coarse == number] = found[coarse == number].clip(known.min(), known.max())
        return found

    def walls(self, fixed: Array) -> tuple[Array, Array]:
        """Return the coarse unknowns on a wall, and for each one of all the `fixed` fine ones."""
        known, kinds = (whole(self._comm, each[fixed]) for each in self._places)
        places, components = self._own
        extent = np.ptp(self.simplices.points, axis=0).max()
        # An edge that follows a curved wall leaves it by less than a quarter of its length.
        reach = cKDTree(self.simplices.points).query(places)[0] / 2 + 1e-8 * extent
        nudge, sources = 1e-10 * extent * np.sqrt([2, 3, 5])[: places.shape[1]], -1 + 0 * components
        for number in np.unique(kinds):
            rows, theirs = np.flatnonzero(components == number), np.flatnonzero(kinds == number)
            distances, nearest = cKDTree(known[theirs]).query(places[rows] + nudge)
            sources[rows] = np.where(distances <= reach[rows], theirs[nearest], -1)
        # A periodic unknown has several places, but the same fine one has all of its value.
        shares = scipy.sparse.vstack(self._comm.allgather(self.spread[fixed])).tocoo()
        same = np.abs(shares.data - 1) < 1e-9
        sources[shares.col[same]] = shares.row[same]
        return np.flatnonzero(sources >= 0), sources[sources >= 0]

    def _basis(self, leaf: Any, weights: Array) -> Array:
        """Return a scalar element's basis functions at barycentric coordinates."""
        degree, dimension = leaf.ufl_element().degree(), self.simplices.dimension
        if degree == 0:
            return np.ones((len(weights), 1))
        corners = self.simplices.points[self.simplices.cells[0]]
        nodes = leaf.element().tabulate_dof_coordinates(dl.Cell(leaf.mesh(), 0))
        nodes = (nodes - corners[0]) @ np.linalg.inv(corners[1:] - corners[0])
        powers = [
            each for each in product(range(degree + 1), repeat=dimension) if sum(each) <= degree
        ]
        assert len(nodes) == comb(degree + dimension, degree)
        at_nodes, here = (np.prod(x[:, None] ** powers, axis=2) for x in (nodes, weights[:, 1:]))
        return here @ np.linalg.inv(at_nodes)

    @property
    def _comm(self) -> Any:
        return self.fine.mesh().mpi_comm()

    @cached_property
    def _places(self) -> tuple[Array, Array]:
        return dof_places(self.fine)

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        return whole(self._comm, self._places[0]), whole(self._comm, self._places[1])

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        return dof_places(self.coarse)

    @cached_property
    def _volumes(self) -> Array:
        """The integral of each basis function, which makes the fine nodes a quadrature rule."""
        test = dl.TestFunction(self.fine)
        parts = [test[index] for index in np.ndindex(test.ufl_shape)] if test.ufl_shape else [test]
        return dl.assemble(sum(parts[1:], parts[0]) * dl.dx).get_local()

    @cached_property
    def _mass(self) -> Any:
        mass = self._comm.allreduce(self.spread.T @ scipy.sparse.diags(self._volumes) @ self.spread)
        ridge = 1e-10 * np.abs(mass.diagonal()).mean() * scipy.sparse.identity(mass.shape[0])
        return splu((mass + ridge).tocsc())
