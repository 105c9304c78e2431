"""A hIPPYlibX model's parameter, as dolfinx vectors and as rows."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from ...common import Array, InputError
from ..pde.adapter import PARAMETER
from ..pde.factors import multiply_rows
from ..pde.numbering import whole
from ..pde.space import MeshSpace
from .accelerated.forms import assembled_matrix
from .dofs import canonical_indices, dof_places, has_places, n_global
from .fields import at_vertices
from .vectors import owned


class DolfinxSpace(MeshSpace):
    def __init__(self, model: Any) -> None:
        template = model.generate_vector(PARAMETER)
        if template.array.dtype != np.float64 or PETSc.ScalarType is not np.float64:
            raise InputError(
                f"the model must be in real double precision, but its parameter is "
                f"{template.array.dtype} and PETSc's numbers are {np.dtype(PETSc.ScalarType)}."
            )
        self._map, self._block_size = template.index_map, template.block_size
        dimension = self._map.size_global * self._block_size
        self.elements = _parameter_space(model, dimension)
        self._has_places = self.elements is not None and has_places(self.elements)
        dofs = np.arange(*(self._block_size * end for end in self._map.local_range))
        canonical = canonical_indices(self.elements) if self._has_places else dofs
        # The map's is a copy, and PETSc keeps what is to be freed with the mesh's own.
        comm = self._map.comm if self.elements is None else self.elements.mesh.comm
        super().__init__(comm, dimension, dofs, canonical)

    def _dof_places(self) -> tuple[Array, Array] | None:
        return dof_places(self.elements) if self._has_places else None

    def new_vector(self) -> Any:
        return la.vector(self._map, self._block_size)

    def wrap(self, row: Array) -> Any:
        vector = self.new_vector()
        owned(vector)[:] = self.to_dolfin(row)
        vector.scatter_forward()
        return vector

    def holds(self, vector: Any) -> bool:
        is_vector = isinstance(vector, la.Vector)
        return is_vector and vector.index_map.size_global * vector.block_size == self.dimension

    def unwrap(self, vector: Any) -> Array:
        if not self.holds(vector):
            raise TypeError(f"a parameter is a dolfinx.la.Vector of {self.dimension} entries.")
        return self.from_dolfin(owned(vector))

    def to_array(self, answer: Any) -> Array:
        answer = answer.x if isinstance(answer, fem.Function) else answer
        if isinstance(answer, la.Vector):
            return whole(answer.index_map.comm, owned(answer))
        if isinstance(answer, PETSc.Vec):
            return whole(answer.getComm().tompi4py(), answer.array_r)
        return super().to_array(answer)

    def at_vertices(self, rows: Array) -> tuple[Array, Array, Array] | None:
        return None if self.elements is None else at_vertices(self.elements, map(self.wrap, rows))

    def mass(self, rows: Array) -> Array:
        if self.elements is None or len(rows) == 0:
            return rows
        return self.from_dolfin(multiply_rows(self._mass, self.to_dolfin(rows)))

    @cached_property
    def _mass(self) -> Any:
        pair = ufl.TrialFunction(self.elements), ufl.TestFunction(self.elements)
        return assembled_matrix(ufl.inner(*pair) * ufl.dx)


def _parameter_space(model: Any, dimension: int) -> Any:
    spaces = getattr(getattr(model, "problem", model), "Vh", None)
    listed = spaces[PARAMETER] if isinstance(spaces, (list, tuple)) else None
    for space in (listed, getattr(model.prior, "Vh", None)):
        if isinstance(space, fem.FunctionSpace) and n_global(space) == dimension:
            return space
    return None
