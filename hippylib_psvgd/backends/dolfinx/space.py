"""A hIPPYlibX model's parameter, as dolfinx vectors and as rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ...common import Array, InputError
from ..pde.adapter import PARAMETER
from ..pde.numbering import whole
from ..pde.space import MeshSpace, shown_space
from .accelerated.forms import assembled_matrix
from .dofs import has_places, located, n_global
from .fields import at_vertices
from .vectors import fill, owned, values


class DolfinxSpace(MeshSpace):
    vector_kind, values, fill = "dolfinx.la.Vector", staticmethod(values), staticmethod(fill)

    def __init__(self, model: Any) -> None:
        template = model.generate_vector(PARAMETER)
        if template.array.dtype != np.float64 or PETSc.ScalarType is not np.float64:
            raise InputError(
                f"the model must be in real double precision, but its parameter is "
                f"{template.array.dtype} and PETSc's numbers are {np.dtype(PETSc.ScalarType)}."
            )
        self._map, self._block_size = template.index_map, template.block_size
        size = self._map.size_global * self._block_size
        self.elements = shown_space(
            model, lambda x: isinstance(x, fem.FunctionSpace) and n_global(x) == size
        )
        is_placed = self.elements is not None and has_places(self.elements)
        dofs = np.arange(*(self._block_size * end for end in self._map.local_range))
        # The map's is a copy, and PETSc keeps what is to be freed with the mesh's own.
        comm = self._map.comm if self.elements is None else self.elements.mesh.comm
        super().__init__(comm, size, dofs, located(self.elements) if is_placed else None)

    def new_vector(self) -> Any:
        return la.vector(self._map, self._block_size)

    def wrap(self, row: Array) -> Any:
        """Unlike `fill`, it makes no PETSc object, which all processes would have to free."""
        owned(vector := self.new_vector())[:] = self.to_dolfin(row)
        vector.scatter_forward()
        return vector

    def holds(self, vector: Any) -> bool:
        is_vector = isinstance(vector, la.Vector)
        return is_vector and vector.index_map.size_global * vector.block_size == self.dimension

    def to_array(self, answer: Any) -> Array:
        answer = answer.x if isinstance(answer, fem.Function) else answer
        if isinstance(answer, la.Vector):
            return whole(answer.index_map.comm, owned(answer))
        if isinstance(answer, PETSc.Vec):
            return whole(answer.getComm().tompi4py(), answer.array_r)
        return super().to_array(answer)

    def at_vertices(self, rows: Array) -> tuple[Array, Array, Array] | None:
        return None if self.elements is None else at_vertices(self.elements, map(self.wrap, rows))

    def gram_matrix(self, measure: str) -> Any:
        pair = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements)
        return assembled_matrix(ufl.inner(*pair) * getattr(ufl, measure))
