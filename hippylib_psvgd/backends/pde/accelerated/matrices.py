"""Matrices that keep their pattern while bilinear forms are assembled into them."""

from __future__ import annotations

from ....common import Array
from ..factors import multiply_rows, scipy_matrix
from .assembly import Assembly, CellLoop
from .forms import Form


class PetscMatrix:
    """FEniCS's own assembly, on any number of MPI processes."""

    def __init__(self, form: Form) -> None:
        self._tensor, self.mat = form.new_matrix()

    def assemble(self, form: Form) -> None:
        form.assemble_into(self._tensor)

    def apply(self, rows: Array, transpose: bool = False) -> Array:
        return multiply_rows(self.mat, rows, transpose)


class SerialMatrix:
    """A SciPy matrix, filled by the compiled cell loops where they can take the form."""

    def __init__(self, form: Form, assembly: Assembly) -> None:
        self._assembly, self._petsc = assembly, PetscMatrix(form)
        self.csr = scipy_matrix(self._petsc.mat)
        self._transposed = self.csr.T
        self._loops: dict[Form, CellLoop | None] = {}

    def assemble(self, form: Form) -> None:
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


def matrix_for(form: Form, assembly: Assembly) -> PetscMatrix | SerialMatrix:
    serial = assembly.comm.size == 1
    return SerialMatrix(form, assembly) if serial else PetscMatrix(form)
