"""Matrices that keep their pattern while bilinear forms are assembled into them."""

from __future__ import annotations

import dolfin as dl

from ....common import Array
from ..factors import petsc_matrix, scipy_matrix
from ..vectors import multiply_rows
from .assembly import Assembly, CellLoop
from .forms import FrozenForm


class PetscMatrix:
    """dolfin's own assembly, on any number of MPI processes."""

    def __init__(self, form: FrozenForm) -> None:
        self._square = len({each.id() for each in form.spaces}) == 1
        self._tensor = dl.assemble(form.compiled, keep_diagonal=self._square)
        self.mat = petsc_matrix(self._tensor)

    def assemble(self, form: FrozenForm) -> None:
        dl.assemble(form.compiled, tensor=self._tensor, keep_diagonal=self._square)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return multiply_rows(self.mat, rows, transpose)


class SerialMatrix:
    """A SciPy matrix, filled by the compiled cell loops where they can take the form."""

    def __init__(self, form: FrozenForm, assembly: Assembly) -> None:
        self._assembly, self._petsc = assembly, PetscMatrix(form)
        self.csr = scipy_matrix(dl.PETScMatrix(self._petsc.mat))
        self._transposed = self.csr.T
        self._loops: dict[FrozenForm, CellLoop | None] = {}

    def assemble(self, form: FrozenForm) -> None:
        if form not in self._loops:
            self._loops[form] = self._assembly.loop(form, self.csr)
        if (loop := self._loops[form]) is not None:
            self.csr.data = loop()
        else:
            self._petsc.assemble(form)
            self.csr.data = self._petsc.mat.getValuesCSR()[2]
        self._transposed.data = self.csr.data

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return ((self._transposed if transpose else self.csr) @ rows.T).T


def matrix_for(form: FrozenForm, assembly: Assembly) -> PetscMatrix | SerialMatrix:
    serial = form.mesh.mpi_comm().size == 1
    return SerialMatrix(form, assembly) if serial else PetscMatrix(form)
