"""Turn the contents of a mesh file into sound triangles or tetrahedra."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from itertools import chain, combinations
from pathlib import Path

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..common import Array, InputError, remark
from .mesh_contents import SHAPES, Block, MeshFile
from .mesh_files import read_mesh_file
from .tables import LeftOutWarning
from .text import box_text, listed, plural, point_text, quoted

MOST_MESH_CELLS = 20_000_000

_FACES = {
    "pyramid": ("0123", "014", "124", "234", "304"),
    "wedge": ("012", "345", "0143", "1254", "2035"),
    "hexahedron": ("0123", "4567", "0154", "1265", "2376", "3047"),
}
_BY_ROWS = {"pixel": ("quad", [0, 1, 3, 2]), "voxel": ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_CHAINS = {"polyline": ("line", 2), "strip": ("triangle", 3)}
_FLAT = 1e-9  # Of the mesh's size: a coordinate that varies less is rounding.
_TOUCHING = 1e-3  # Of the mesh's size: a narrower gap between two pieces is not meant.
_BEYOND = 1e-3  # Of a cell's height: a narrower gap beside it is a seam.
_CELLS_AT_ONCE = 20_000
_JOIN_THEM = (
    "They must share their vertices where they meet; in gmsh, use `fragment` (BooleanFragments) "
    "or Coherence."
)


@dataclass(frozen=True)
class Triangulation:
    """Triangles in 2-D or tetrahedra in 3-D, in the file's order, with every vertex in use."""

    vertices: Array
    cells: Array
    boundaries: dict[str, Array]
    """The vertices of the edges, or in 3-D the triangles, that bear each name."""
    other_groups: dict[str, bool]
    """The names that are no boundary's, and whether any cell bears them."""
    notes: tuple[str, ...]
    """What was read, and what was changed."""


def read_triangulation(path: Path) -> Triangulation:
    """Read a mesh file's cells of the highest dimension, and its named boundaries."""
    file = read_mesh_file(path)
    points = np.asarray(file.points, dtype=float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(f"{path}: its points must have two or three coordinates.")
    blocks = [_corners(path, block, len(points)) for block in file.blocks if len(block.cells)]
    dimension = max((SHAPES[kind][0] for kind, cells, _ in blocks if len(cells)), default=0)
    if dimension < 2:
        raise InputError(
            f"{path} has no triangles, quadrilaterals or solid cells. With physical groups, gmsh "
            "saves only their cells: add a Physical Surface or Volume."
        )
    # A file lists a block again for each further group, set of markers or time step.
    domain = {(b.kind, b.cells.tobytes()): b for b in blocks if SHAPES[b.kind][0] == dimension}
    if (n_cells := sum(len(block.cells) for block in domain.values())) > MOST_MESH_CELLS:
        raise InputError(f"{path} has {n_cells:,} cells; it must have 1 to {MOST_MESH_CELLS:,}.")
    used = np.unique(np.concatenate([block.cells.ravel() for block in domain.values()]))
    if not np.all(np.abs(points[used]) < 1e100):  # Volumes of these would overflow.
        raise InputError(f"{path}: a coordinate is not a finite number.")
    axes = _axes(path, points[used], dimension)
    renumbered = np.full(len(points), -1)
    renumbered[used] = np.arange(len(used))
    vertices = points[used][:, axes]

    pieces = [_simplices(kind, renumbered[cells], vertices) for kind, cells, _ in domain.values()]
    cells = _distinct(np.vstack(pieces))
    _check_volumes(path, vertices, cells)
    n_pieces = _check_joined(path, vertices, cells)
    boundaries, others = _groups(file, blocks, renumbered, dimension)

    shape = "triangles" if dimension == 2 else "tetrahedra"
    box = box_text(vertices.min(axis=0), vertices.max(axis=0))
    facts = [f"{len(cells):,} {shape} on {len(vertices):,} vertices, in {box}"]
    if axes[:2] != [0, 1]:
        facts.append(f"its {' and '.join('xyz'[i] for i in axes)} serve as x and y")
    if any(kind not in ("triangle", "tetra") for kind, _ in domain):
        facts.append(f"its cells were split into {shape}")
    if len(used) < len(points):
        facts.append(f"left out {plural(len(points) - len(used), 'point')} at no cell's corner")
    if n_repeated := sum(map(len, pieces)) - len(cells):
        facts.append(f"left out {plural(n_repeated, 'repeated cell')}")
    lower = [(SHAPES[b.kind][0], b.tags) for b in blocks if SHAPES[b.kind][0] < dimension]
    if n_lower := sum(np.sum((tags == 0) | (own < dimension - 1)) for own, tags in lower):
        facts.append(f"left out {plural(n_lower, 'cell')} of lower dimension, on no named boundary")
    facts += dict.fromkeys(file.remarks)
    if n_pieces > 1:
        facts.append(f"it has {n_pieces} separate pieces")
    if boundaries:
        facts.append(f"named boundaries: {listed([*map(quoted, boundaries)])}")
    notes = [f"{path}: {'; '.join(facts)}."]
    for what, names in (("groups that are no boundary, and are", others), ("data", file.unused)):
        if names:
            notes.append(
                f"{path}: {what} not used: {listed([*map(quoted, dict.fromkeys(names))])}."
            )
    for warning in dict.fromkeys(file.warnings):
        notes.append(f"warning: {path}: {warning}.")
        warnings.warn(remark("left-out", f"{path}: {warning}."), LeftOutWarning, stacklevel=2)
    return Triangulation(vertices, cells, boundaries, others, tuple(notes))


def _groups(
    file: MeshFile, blocks: list[Block], renumbered: Array, dimension: int
) -> tuple[dict[str, Array], dict[str, bool]]:
    """Return the facets of each named boundary; and the other names, with whether any has cells."""
    filled = {(SHAPES[b.kind][0], tag) for b in blocks for tag in np.unique(b.tags).tolist() if tag}
    names = {group: file.names.get(group) or str(group[1]) for group in {*file.names, *filled}}
    facets: dict[str, list[list[int]]] = {names[group]: [] for group in sorted(names)}
    for kind, cells, tags in blocks:
        for part in _split_faces(renumbered[cells]) if SHAPES[kind][0] == dimension - 1 else ():
            for facet, tag in zip(part[tags != 0].tolist(), tags[tags != 0].tolist(), strict=True):
                facets[names[dimension - 1, tag]].append(facet)
    with_cells = {names[group] for group in filled}
    boundaries = {name: _distinct(np.array(own)) for name, own in facets.items() if own}
    return boundaries, {name: name in with_cells for name in facets if name not in boundaries}


def _corners(path: Path, block: Block, n_points: int) -> Block:
    """Return a block as cells of one of the `SHAPES`, with their corners alone."""
    kind, cells, tags = block
    if kind in _BY_ROWS:
        kind, order = _BY_ROWS[kind]
        cells = cells[:, order] if cells.shape[1:] == (len(order),) else cells[:, :0]
    if kind in _CHAINS and cells.ndim == 2:
        kind, size = _CHAINS[kind]
        links = np.arange(cells.shape[1] - size + 1)[:, None] + np.arange(size)
        cells, tags = cells[:, links].reshape(-1, size), np.repeat(tags, len(links))
        kept = _has_distinct_corners(cells)  # A strip turns by giving a corner twice.
        cells, tags = cells[kept], tags[kept]
    if kind == "polygon" and cells.shape[-1] in (3, 4):
        kind = "triangle" if cells.shape[-1] == 3 else "quad"
    if kind not in SHAPES:
        raise InputError(
            f"{path} has cells of the kind {quoted(kind)}; triangles, quadrilaterals, tetrahedra, "
            "pyramids, wedges and hexahedra are read."
        )
    if cells.ndim != 2 or cells.shape[1] < SHAPES[kind][1]:
        raise InputError(f"{path}: its {kind} cells do not have {SHAPES[kind][1]} corners each.")
    cells = cells[:, : SHAPES[kind][1]]
    if not np.all((cells >= 0) & (cells < n_points) & (cells == np.round(cells))):
        raise InputError(f"{path}: a cell names a vertex that is not among the {n_points}.")
    return Block(kind, cells.astype(np.int64), tags)


def _axes(path: Path, points: Array, dimension: int) -> list[int]:
    """Return the coordinates to keep: a plane mesh is usually saved with z = 0."""
    if points.shape[1] == dimension:
        return list(range(dimension))
    spans = np.ptp(points, axis=0)
    constant = np.flatnonzero(spans <= _FLAT * spans.max())
    if dimension == 3 or not len(constant):
        raise InputError(
            f"{path} has solid cells with two coordinates."
            if dimension == 3
            else f"{path} is a curved or tilted surface. Set z to 0, or mesh the volume; with "
            "physical groups, gmsh saves it only if there is a Physical Volume."
        )
    return [axis for axis in range(3) if axis != constant[-1]]


def _simplices(kind: str, cells: Array, vertices: Array) -> Array:
    if kind == "quad":
        return _split_plane_quads(cells, vertices)
    if kind not in _FACES:
        return cells
    # Join each cell's lowest-numbered vertex to the faces that do not hold it. As each face is cut
    # from its own lowest vertex, neighbours agree (Dompierre et al., 1999).
    apex, tetrahedra = cells.min(axis=1), []
    for face in _FACES[kind]:
        corners = cells[:, [int(corner) for corner in face]]
        opposite = corners.min(axis=1) > apex
        for triangles in _split_faces(corners[opposite]):
            tetrahedra.append(np.column_stack([apex[opposite], triangles]))
    return np.vstack(tetrahedra)


def _split_faces(faces: Array) -> list[Array]:
    """Cut faces of four corners in two, from the lowest-numbered; leave others as they are."""
    if faces.shape[1] < 4:
        return [faces]
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return [turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]]


def _split_plane_quads(quads: Array, vertices: Array) -> Array:
    """Cut along the diagonal that makes the smaller half largest; it lies inside the cell."""
    halves = quads[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    areas = _volumes(vertices, halves)
    balance = areas.prod(axis=2)
    second = balance[:, 1] > balance[:, 0] * (1 + 1e-6)  # Rounding must not decide a tie.
    triangles = halves[np.arange(len(quads)), second.astype(int)].reshape(-1, 3)
    # Grid programs write a triangle as a quadrilateral with one corner twice.
    return triangles[_has_distinct_corners(triangles)]


def _has_distinct_corners(cells: Array) -> Array:
    return np.all(cells != np.roll(cells, 1, axis=1), axis=1)


def _volumes(vertices: Array, cells: Array) -> Array:
    """Return signed volumes, to a constant factor."""
    corners = vertices[cells]
    return np.linalg.det(corners[..., 1:, :] - corners[..., :1, :])


def _distinct(rows: Array) -> Array:
    """Drop the rows that repeat an earlier one's vertices, and sort each, as dolfin needs."""
    rows = np.sort(rows, axis=1)
    order, repeats = _sorted_with_repeats(rows)
    return np.delete(rows, order[1:][repeats], axis=0)


def _sorted_with_repeats(rows: Array) -> tuple[Array, Array]:
    """Return the order that sorts the rows, and which in that order equal the next."""
    order = np.lexsort(rows.T)
    return order, np.all(rows[order[1:]] == rows[order[:-1]], axis=1)


def _check_volumes(path: Path, vertices: Array, cells: Array) -> None:
    if not len(cells):
        raise InputError(f"{path} has only cells of no area or volume.")
    for cell in np.flatnonzero(_volumes(vertices, cells) == 0):
        place = point_text(vertices[cells[cell, 0]])
        raise InputError(f"{path} has a cell of no area or volume, at {place}.")


def _check_joined(path: Path, vertices: Array, cells: Array) -> int:
    """Return the number of pieces, having refused cells that overlap, or touch unjoined."""
    n_corners = cells.shape[1]
    sides = list(combinations(range(n_corners), n_corners - 1))
    facets = cells[:, sides].reshape(-1, n_corners - 1)
    order, repeats = _sorted_with_repeats(facets)
    one, other = order[:-1][repeats], order[1:][repeats]
    # Two neighbours lie on opposite sides of the facet that they share.
    tips = cells[:, ::-1].ravel()
    signs = [
        np.sign(_volumes(vertices, np.column_stack([facets[one], tips[each]])))
        for each in (one, other)
    ]
    crowded = np.concatenate([one[signs[0] == signs[1]], order[:-2][repeats[:-1] & repeats[1:]]])
    for facet in crowded:
        place = point_text(vertices[facets[facet]].mean(axis=0))
        raise InputError(f"{path}: cells overlap or are folded over, at {place}.")

    links = (np.ones(len(one), dtype=bool), (one // n_corners, other // n_corners))
    n_pieces, piece = connected_components(coo_matrix(links, (len(cells),) * 2), directed=False)
    if n_pieces > 1:
        _check_apart(path, vertices, cells, piece)
    outer = np.delete(np.arange(len(facets)), np.concatenate([one, other]))
    middles = vertices[facets[outer]].mean(axis=1)
    beyond = middles + _BEYOND * (middles - vertices[tips[outer]])
    # Beyond the boundary there is no cell, unless it is a seam: a doubled or a hanging vertex.
    seam = _covered(beyond, vertices[cells[np.unique(outer // n_corners)]])
    if seam.any():
        raise InputError(
            f"{path} has cells that touch but are not joined, so nothing can flow between them: "
            f"{plural(int(seam.sum()), 'side')}, the first at {point_text(middles[seam][0])}. "
            f"{_JOIN_THEM} Give a wall that is meant some width."
        )
    return int(n_pieces)


def _covered(points: Array, simplices: Array) -> Array:
    """Say which points lie in any of the simplices, which are given by their corners."""
    scale = np.median(np.ptp(simplices, axis=1), axis=0)  # Balls fit flat cells badly.
    points, simplices = (points - points[0]) / scale, (simplices - points[0]) / scale
    tree, covered = cKDTree(points), np.zeros(len(points), dtype=bool)
    for start in range(0, len(simplices), _CELLS_AT_ONCE):
        corners = simplices[start : start + _CELLS_AT_ONCE]
        centres = corners.mean(axis=1)
        radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
        near = tree.query_ball_point(centres, radii, return_sorted=False)
        cell = np.repeat(np.arange(len(corners)), [len(each) for each in near])
        point = np.fromiter(chain.from_iterable(near), int, len(cell))
        inverses = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        weights = np.einsum("ni,nij->nj", points[point] - corners[cell, 0], inverses[cell])
        covered[point[(weights.min(axis=1) > -_FLAT) & (weights.sum(axis=1) < 1 + _FLAT)]] = True
    return covered


def _check_apart(path: Path, vertices: Array, cells: Array, piece: Array) -> None:
    n_pieces = int(piece.max()) + 1
    low, high = (np.full((n_pieces, vertices.shape[1]), start) for start in (np.inf, -np.inf))
    np.minimum.at(low, piece, vertices[cells].min(axis=1))
    np.maximum.at(high, piece, vertices[cells].max(axis=1))
    gap = _TOUCHING * np.ptp(vertices, axis=0)
    for n in range(1, n_pieces):
        for m in np.flatnonzero(np.all((low[:n] <= high[n] + gap) & (low[n] <= high[:n] + gap), 1)):
            raise InputError(
                f"{path} has {n_pieces} pieces that are not joined, so nothing can flow between "
                f"them: one in {box_text(low[m], high[m])} and one in {box_text(low[n], high[n])}. "
                + _JOIN_THEM
            )
