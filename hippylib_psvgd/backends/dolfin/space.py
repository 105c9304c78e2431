"""A hIPPYlib model's parameter, as dolfin vectors and as rows."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np
import scipy.sparse
from hippylib import PARAMETER

from ...common import Array
from ...model.space import Space
from ..pde.space import MeshSpace, shown_space
from .factors import MATRICES, petsc_matrix
from .fields import vertex_values
from .vectors import fill, located, values


class DolfinSpace(MeshSpace):
    vector_kind, values, fill = "dolfin vector", staticmethod(values), staticmethod(fill)

    def __init__(self, model: Any) -> None:
        # Unless dolfin is the one to start SLEPc, both finalise it, and it complains at exit.
        dl.SubSystemsManager.init_petsc()
        vector = self._template = model.generate_vector(PARAMETER)
        size, dofs = vector.size(), np.arange(*vector.local_range())
        self.elements = shown_space(
            model, lambda x: isinstance(x, dl.FunctionSpace) and x.dim() == size
        )
        mass = getattr(model.prior, "M", None)
        if isinstance(mass, MATRICES) and mass.size(0) == size:
            self._mass = petsc_matrix(mass)
        super().__init__(
            vector.mpi_comm(), size, dofs, None if self.elements is None else located(self.elements)
        )

    def new_vector(self) -> Any:
        return self._template.copy()

    def holds(self, vector: Any) -> bool:
        return isinstance(vector, dl.GenericVector) and vector.size() == self.dimension

    def to_array(self, answer: Any) -> Array:
        if isinstance(answer, dl.GenericVector):
            return np.concatenate(answer.mpi_comm().allgather(answer.get_local()))
        return super().to_array(answer)

    def gram_matrix(self, measure: str) -> Any:
        pair = dl.TrialFunction(self.elements), dl.TestFunction(self.elements)
        return petsc_matrix(dl.assemble(dl.inner(*pair) * getattr(dl, measure)))

    def at_vertices(self, rows: Array) -> tuple[Array, Array, Array] | None:
        if self.elements is None:
            return None
        vectors = {str(i): self.wrap(row) for i, row in enumerate(rows)}
        vertices, cells, values = vertex_values(self.elements, vectors)
        found = np.reshape([*values.values()], (len(rows), len(vertices), -1))
        return vertices, cells, found.swapaxes(1, 2)

    def interpolation_from(self, other: Space) -> Any:
        if not isinstance(other, DolfinSpace) or other.elements is None or self.elements is None:
            return super().interpolation_from(other)
        if other.mesh_comm.size != self.mesh_comm.size:
            return None
        try:
            matrix = dl.PETScDMCollection.create_transfer_matrix(other.elements, self.elements)
        except RuntimeError:  # It takes two spaces of point values, of one shape.
            return None
        starts, columns, values = matrix.mat().getValuesCSR()
        canonical = np.concatenate(self.mesh_comm.allgather(other.canonical))
        shape = (len(self.indices), other.dimension)
        return scipy.sparse.csr_matrix((values, canonical[columns], starts), shape)[self._order]
