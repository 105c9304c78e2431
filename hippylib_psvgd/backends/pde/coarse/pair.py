"""The maps between one element's spaces on a fine mesh and on a thinned one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu
from scipy.spatial import cKDTree

from ....common import Array
from ...thinning import WholeMesh
from ..numbering import Located, whole
from ..space import CoarseSpace


class SpacePair(ABC):
    """One element on the two meshes. Fine arrays are local, and coarse ones whole."""

    located: Callable[[Any], Located]

    def __init__(self, fine: Any, coarse: Any, mesh: WholeMesh, comm: Any) -> None:
        """`mesh` is the coarse one, and `comm` the fine one's."""
        self.fine, self.coarse, self.mesh, self.comm = fine, coarse, mesh, comm
        self._places, self._own = self.located(fine)[:2], self.located(coarse)[:2]
        self._fine_directions, self._coarse_directions = map(self._directions, (fine, coarse))

    @abstractmethod
    def _basis(
        self, component: int, rows: Array, cells: Array, weights: Array
    ) -> tuple[Array, Array]:
        """Return what the fine unknowns in `rows` are for coarse basis functions, and their dofs.

        They lie in these coarse `cells`, at these `weights` of their vertices.
        """

    @abstractmethod
    def _integrals(self) -> Array:
        """Return the integral of each fine basis function, or of its square if it is a vector."""

    def _directions(self, space: Any) -> Array:
        """Return the vector along which each unknown takes a field, as of a flux; or zeros."""
        return np.zeros(self._places[0].shape if space is self.fine else self._own[0].shape)

    @cached_property
    def spread(self) -> Any:
        """The local rows of the interpolation from the coarse space to the fine one."""
        places, components = self._places
        cells, weights = self.mesh.locate(places)
        weights = weights.clip(0.0) / weights.clip(0.0).sum(axis=1, keepdims=True)
        spread = scipy.sparse.csr_matrix((len(places), len(self._own[1])))
        for number in np.unique(components):
            rows = np.flatnonzero(components == number)
            values, columns = self._basis(number, rows, cells[rows], weights[rows])
            entries = values.ravel(), (np.repeat(rows, values.shape[1]), columns.ravel())
            spread += scipy.sparse.csr_matrix(entries, spread.shape)
        spread.data[np.abs(spread.data) < 1e-12] = 0.0
        spread.eliminate_zeros()
        return spread

    def coarse_space(self, comm: Any) -> CoarseSpace:
        return CoarseSpace(comm, *self._own, self.spread)

    def loads(self, local: Array) -> Array:
        return self.comm.allreduce(self.spread.T @ local)

    def projected(self, values: Array) -> Array:
        """Project in L², which keeps a source's total; but not beyond the fine values' range."""
        found = self._mass.solve(self.loads(self._volumes * values))
        everywhere, coarse = whole(self.comm, values), self._own[1]
        fine = whole(self.comm, self._places[1])
        for number in np.unique(coarse[~self._coarse_directions.any(axis=1)]):
            known = everywhere[fine == number]
            found[coarse == number] = found[coarse == number].clip(known.min(), known.max())
        return found

    def walls(self, fixed: Array) -> tuple[Array, Array, Array]:
        """Return the coarse unknowns on a wall, each one's source, and a factor on its value.

        The sources are among all the `fixed` fine unknowns.
        """
        known, kinds = (whole(self.comm, each[fixed]) for each in self._places)
        places, components = self._own
        extent = np.ptp(self.mesh.points, axis=0).max()
        # An edge that follows a curved wall leaves it by less than a quarter of its length.
        reach = cKDTree(self.mesh.points).query(places)[0] / 2 + 1e-8 * extent
        nudge, sources = 1e-10 * extent * np.sqrt([2, 3, 5])[: places.shape[1]], -1 + 0 * components
        for number in np.unique(kinds):
            rows, theirs = np.flatnonzero(components == number), np.flatnonzero(kinds == number)
            distances, nearest = cKDTree(known[theirs]).query(places[rows] + nudge)
            sources[rows] = np.where(distances <= reach[rows], theirs[nearest], -1)
        # A periodic unknown has several places, but the same fine one has all of its value.
        shares = scipy.sparse.vstack(self.comm.allgather(self.spread[fixed])).tocoo()
        same = np.abs(shares.data - 1) < 1e-9
        sources[shares.col[same]] = shares.row[same]
        walls, sources = np.flatnonzero(sources >= 0), sources[sources >= 0]
        theirs = whole(self.comm, self._fine_directions[fixed])[sources]
        along, squares = np.sum(self._coarse_directions[walls] * theirs, 1), np.sum(theirs**2, 1)
        return walls, sources, np.divide(along, squares, out=1 + 0 * along, where=squares > 0)

    @cached_property
    def _volumes(self) -> Array:
        """The weights that make the fine nodes a quadrature rule."""
        return self._integrals()

    @cached_property
    def _mass(self) -> Any:
        mass = self.comm.allreduce(self.spread.T @ scipy.sparse.diags(self._volumes) @ self.spread)
        ridge = 1e-10 * np.abs(mass.diagonal()).mean() * scipy.sparse.identity(mass.shape[0])
        return splu((mass + ridge).tocsc())
