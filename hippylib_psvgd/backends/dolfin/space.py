"""A hIPPYlib model's parameter, as dolfin vectors and as rows."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np
import scipy.sparse
from hippylib import PARAMETER

from ...common import Array
from ...model.space import Space
from ..pde import space as shared
from ..pde.factors import multiply_rows
from .factors import petsc_matrix
from .fields import vertex_values
from .vectors import canonical_indices, dof_places, fill


class DolfinSpace(shared.MeshSpace):
    def __init__(self, model: Any) -> None:
        # Unless dolfin is the one to start SLEPc, both finalise it, and it complains at exit.
        dl.SubSystemsManager.init_petsc()
        self.template = model.generate_vector(PARAMETER)
        self._elements = _parameter_space(model, self.template.size())
        self._prior_mass = getattr(model.prior, "M", None)
        dofs = np.arange(*self.template.local_range())
        canonical = dofs if self._elements is None else canonical_indices(self._elements)
        super().__init__(self.template.mpi_comm(), self.template.size(), dofs, canonical)

    def _dof_places(self) -> tuple[Array, Array] | None:
        return None if self._elements is None else dof_places(self._elements)

    def wrap(self, row: Array) -> Any:
        return fill(self.template.copy(), self.to_dolfin(row))

    def unwrap(self, vector: Any) -> Array:
        if not isinstance(vector, dl.GenericVector) or vector.size() != self.dimension:
            raise TypeError(f"a parameter is a dolfin vector of {self.dimension} entries.")
        return self.from_dolfin(vector.get_local())

    def to_array(self, answer: Any) -> Array:
        if isinstance(answer, dl.GenericVector):
            return np.concatenate(answer.mpi_comm().allgather(answer.get_local()))
        return super().to_array(answer)

    def mass(self, rows: Array) -> Array:
        if self._elements is None or len(rows) == 0:
            return rows
        matrix = self._prior_mass
        if not isinstance(matrix, (dl.Matrix, dl.PETScMatrix)) or matrix.size(0) != self.dimension:
            pair = dl.TrialFunction(self._elements), dl.TestFunction(self._elements)
            matrix = dl.assemble(dl.inner(*pair) * dl.dx)
        return self.from_dolfin(multiply_rows(petsc_matrix(matrix), self.to_dolfin(rows)))

    def at_vertices(self, rows: Array) -> tuple[Array, Array, Array] | None:
        if self._elements is None:
            return None
        vectors = {str(i): self.wrap(row) for i, row in enumerate(rows)}
        vertices, cells, values = vertex_values(self._elements, vectors)
        found = np.reshape([*values.values()], (len(rows), len(vertices), -1))
        return vertices, cells, found.swapaxes(1, 2)

    def interpolation_from(self, other: Space) -> Any:
        if not isinstance(other, DolfinSpace) or other._elements is None or self._elements is None:
            return super().interpolation_from(other)
        if other.mesh_comm.size != self.mesh_comm.size:
            return None
        try:
            matrix = dl.PETScDMCollection.create_transfer_matrix(other._elements, self._elements)
        except RuntimeError:  # It takes two spaces of point values, of one shape.
            return None
        starts, columns, values = matrix.mat().getValuesCSR()
        canonical = np.concatenate(self.mesh_comm.allgather(other.canonical))
        shape = (len(self.indices), other.dimension)
        return scipy.sparse.csr_matrix((values, canonical[columns], starts), shape)[self._order]


def _parameter_space(model: Any, dimension: int) -> Any:
    spaces = getattr(getattr(model, "problem", model), "Vh", None)
    listed = spaces[PARAMETER] if isinstance(spaces, (list, tuple)) else None
    for space in (listed, getattr(model.prior, "Vh", None)):
        if isinstance(space, dl.FunctionSpace) and space.dim() == dimension:
            return space
    return None
