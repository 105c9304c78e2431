"""Write aquifer.xdmf: a winding valley, level at the top and bottom, around an impermeable lens."""

from pathlib import Path

import dolfin as dl
import numpy as np
from scipy.spatial import Delaunay

ROWS = 30
LENS_CENTRE, LENS_RADIUS = np.array([0.52, 0.55]), 0.09


def banks(y):
    middle, half_width = 0.5 + 0.1 * np.sin(2 * np.pi * y), 0.4 - 0.1 * np.sin(np.pi * y)
    return middle - half_width, middle + half_width


def triangulate():
    rows = []
    for y in np.linspace(0, 1, ROWS + 1):
        left, right = banks(y)
        rows += [(x, y) for x in np.linspace(left, right, round((right - left) * ROWS) + 1)]
    points = np.array(rows)
    points = points[np.linalg.norm(points - LENS_CENTRE, axis=1) > LENS_RADIUS + 0.6 / ROWS]
    angles = np.linspace(0, 2 * np.pi, 18, endpoint=False)
    rim = LENS_CENTRE + LENS_RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])
    points = np.vstack([points, rim]).round(6)
    cells = Delaunay(points).simplices
    centres = points[cells].mean(axis=1)
    left, right = banks(centres[:, 1])
    margin = 0.1 / ROWS
    in_valley = (centres[:, 0] > left + margin) & (centres[:, 0] < right - margin)
    return points, cells[in_valley & (np.linalg.norm(centres - LENS_CENTRE, axis=1) > LENS_RADIUS)]


def main(path):
    points, cells = triangulate()
    mesh, editor = dl.Mesh(dl.MPI.comm_self), dl.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(points))
    editor.init_cells(len(cells))
    for i, point in enumerate(points):
        editor.add_vertex(i, point)
    for i, cell in enumerate(cells):
        editor.add_cell(i, np.sort(cell))
    editor.close()
    with dl.XDMFFile(mesh.mpi_comm(), str(path)) as file:
        file.write(mesh, dl.XDMFFile.Encoding.ASCII)


if __name__ == "__main__":
    main(Path(__file__).with_name("aquifer.xdmf"))
