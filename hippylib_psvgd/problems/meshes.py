"""Read a user's mesh into dolfin."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import dolfin as dl
import numpy as np

from ..common import InputError
from ..parallel import Comm, mesh_communicator
from ..readers.triangulation import Triangulation, read_triangulation


def read_mesh(path: str | os.PathLike[str], comm: Comm = None) -> Any:
    """Read a mesh as triangles or tetrahedra.

    Cells of lower dimension name boundaries. Other shapes are split, cells of higher order keep
    their corners, and unused points and a constant z are dropped.

    Parameters
    ----------
    path
        An .msh, .vtu, .vtk, .xdmf or dolfin .xml file.
    comm
        The MPI processes that share the mesh. By default each has its own.

    Returns
    -------
    dolfin.Mesh
        It also has `notes`, which say what was read and changed, and `named_boundaries`, which
        maps each name to its facets' midpoints.

    Examples
    --------
    >>> import tempfile, meshio
    >>> path = Path(tempfile.mkdtemp(), "square.vtu")
    >>> corners = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    >>> meshio.write_points_cells(path, corners, {"quad": [[0, 1, 2, 3]]})
    >>> mesh = read_mesh(path)
    >>> mesh.num_cells(), mesh.geometry().dim()
    (2, 2)
    """
    comm, read, failure = comm or mesh_communicator(), None, None
    if comm.rank == 0:
        try:
            read = read_triangulation(Path(path))
        except (InputError, MemoryError) as error:
            failure = error
    if failure := comm.bcast(failure):
        raise failure
    mesh = dl.Mesh(comm)
    if read:
        _fill(mesh, read)
    if comm.size > 1:
        dl.MeshPartitioning.build_distributed_mesh(mesh)
    found = read and (read.notes, _midpoints(read), read.other_groups)
    mesh.notes, mesh.named_boundaries, mesh.other_groups = comm.bcast(found)
    return mesh


def _fill(mesh: Any, read: Triangulation) -> None:
    dimension, editor = read.vertices.shape[1], dl.MeshEditor()
    editor.open(mesh, "triangle" if dimension == 2 else "tetrahedron", dimension, dimension)
    editor.init_vertices_global(len(read.vertices), len(read.vertices))
    editor.init_cells_global(len(read.cells), len(read.cells))
    for index, vertex in enumerate(read.vertices.tolist()):
        editor.add_vertex(index, vertex)
    for index, cell in enumerate(read.cells.tolist()):
        editor.add_cell(index, cell)
    editor.close()


def _midpoints(read: Triangulation) -> dict[str, Any]:
    """Midpoints find their facets on any partition. A facet off the mesh, at -1, gets NaN."""
    places = np.vstack([read.vertices, np.full(read.vertices.shape[1], np.nan)])
    return {name: places[facets].mean(axis=1) for name, facets in read.boundaries.items()}
