"""Move values between dolfin vectors and arrays, and number them independently of the ranks."""

from __future__ import annotations

from typing import Any

import dolfin as dl
import numpy as np

from ..common import Array


def fill(vector: Any, values: Array) -> Any:
    """Set a vector's local entries, and its ghosts. Collective."""
    # Not set_local: that goes through an index map, which is wrong for hIPPYlib's observations.
    dl.as_backend_type(vector).vec().setArray(values)
    vector.apply("insert")
    return vector


def entries(vector: Any) -> Array:
    """Return a vector's local entries, not a copy. Writing to them does not update ghosts."""
    return dl.as_backend_type(vector).vec().getArray()


def multiply_rows(mat: Any, rows: Array, transpose: bool = False) -> Array:
    """Apply a PETSc matrix to each row."""
    source, product = mat.createVecs()[:: -1 if transpose else 1]
    out = np.empty((len(rows), product.getLocalSize()))
    for row, place in zip(np.ascontiguousarray(rows), out, strict=True):
        source.placeArray(row)
        product.placeArray(place)
        (mat.multTranspose if transpose else mat.mult)(source, product)
        source.resetArray()
        product.resetArray()
    source.destroy()
    product.destroy()
    return out


def global_ranks(comm: Any, keys: Array) -> Array:
    """Return where each local row of `keys` stands when all ranks' rows are sorted.

    The last column matters most.
    """
    everyone = comm.allgather(keys)
    ranks = np.argsort(np.lexsort(np.concatenate(everyone).T))
    start = sum(len(each) for each in everyone[: comm.rank])
    return ranks[start : start + len(keys)]


def dof_places(space: Any) -> tuple[Array, Array]:
    """Return the coordinates, (n, dimension), and the component of each owned degree of freedom."""
    first, last = space.dofmap().ownership_range()
    components = np.zeros(last - first, dtype=int)
    coordinates = np.zeros((last - first, space.mesh().geometry().dim()))
    leaves = _scalar_spaces(space)
    if any(leaf.ufl_element().family() != "Real" for leaf in leaves):
        coordinates = space.tabulate_dof_coordinates().reshape(-1, coordinates.shape[1])
        coordinates = coordinates[: last - first].copy()
    for number, leaf in enumerate(leaves):
        dofs = np.array(leaf.dofmap().dofs(), dtype=int) - first
        dofs = dofs[(dofs >= 0) & (dofs < last - first)]
        components[dofs] = number
        if leaf.ufl_element().family() == "Real":
            coordinates[dofs] = 0.0
    return coordinates, components


def canonical_indices(space: Any) -> Array:
    """Number the owned degrees of freedom by place, x fastest, whatever the partition."""
    coordinates, components = dof_places(space)
    comm = space.mesh().mpi_comm()
    extent = dl.MPI.max(comm, float(np.abs(coordinates).max(initial=1e-300)))
    # The odd offset keeps the round coordinates of real meshes off the edges of the bins.
    bins = np.floor(coordinates / extent * 1e11 + 0.4137)
    return global_ranks(comm, np.column_stack([bins, components]))


def _scalar_spaces(space: Any) -> list[Any]:
    if space.num_sub_spaces() == 0:
        return [space]
    return [leaf for i in range(space.num_sub_spaces()) for leaf in _scalar_spaces(space.sub(i))]
