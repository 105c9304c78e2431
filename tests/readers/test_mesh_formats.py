"""All of a mesh file is read, or named: its pieces, its kinds of cell and its groups."""

import meshio
import numpy as np
import pytest
from support import ROOT

from hippylib_psvgd import InputError
from hippylib_psvgd.readers.tables import LeftOutWarning
from hippylib_psvgd.readers.triangulation import read_triangulation

SQUARE = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 1, 0)], dtype=float)
CUBE = np.vstack([SQUARE, SQUARE + (0, 0, 1)])
GRID = np.array([(x, y, 0.0) for y in range(3) for x in range(3)])
VTK_FORMATS = ["vtu", "4.2", "5.1"]


def size(read):
    corners = read.vertices[read.cells]
    total = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum()
    return total / (2 if read.cells.shape[1] == 3 else 6)


def words(numbers):
    return " ".join(map(str, np.ravel(numbers)))


def piece(points, cells, **cell_data):
    """Each cell is VTK's number for its kind, followed by its points."""

    def array(name, numbers, kind="Int32"):
        return f'<DataArray Name="{name}" type="{kind}">{words(numbers)}</DataArray>'

    return (
        f'<Piece NumberOfPoints="{len(points)}" NumberOfCells="{len(cells)}">'
        f"<Points>{array('xyz', points, 'Float64')}</Points><Cells>"
        + array("connectivity", [point for cell in cells for point in cell[1:]])
        + array("offsets", np.cumsum([len(cell) - 1 for cell in cells]))
        + array("types", [cell[0] for cell in cells])
        + f"</Cells><CellData>{''.join(array(*each) for each in cell_data.items())}</CellData>"
        "</Piece>"
    )


def legacy(version, points, cells, marks):
    n_corners = sum(len(cell) - 1 for cell in cells)
    lines = [f"# vtk DataFile Version {version}", "title", "ASCII", "DATASET UNSTRUCTURED_GRID"]
    lines += [f"POINTS {len(points)} double", words(points)]
    if version == "4.2":
        lines.append(f"CELLS {len(cells)} {n_corners + len(cells)}")
        lines += [words([len(cell) - 1, *cell[1:]]) for cell in cells]
    else:
        lines += [f"CELLS {len(cells) + 1} {n_corners}", "OFFSETS vtktypeint64"]
        lines += [words(np.cumsum([0] + [len(cell) - 1 for cell in cells]))]
        lines += ["CONNECTIVITY vtktypeint64", *(words(cell[1:]) for cell in cells)]
    lines += [f"CELL_TYPES {len(cells)}", words([cell[0] for cell in cells])]
    lines += [f"CELL_DATA {len(cells)}", "SCALARS marks int", "LOOKUP_TABLE default", words(marks)]
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def from_text(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return read_triangulation(tmp_path / name)

    return from_text


@pytest.fixture
def read_vtu(read):
    grid = '<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{}</UnstructuredGrid></VTKFile>'
    return lambda *pieces: read("m.vtu", grid.format("".join(pieces)))


@pytest.fixture(params=VTK_FORMATS)
def read_vtk(request, read, read_vtu):
    def from_cells(points, cells, marks=None):
        marks = marks or [0] * len(cells)
        if request.param == "vtu":
            return read_vtu(piece(points, cells, marks=marks))
        return read("m.vtk", legacy(request.param, points, cells, marks))

    return from_cells


def test_pixels_strips_and_polylines_are_read(read_vtk):
    cells = [(8, 0, 1, 3, 4), (4, 0, 3, 6), (7, 1, 2, 5, 4), (6, 3, 3, 6, 4, 7, 5, 8), (2, 0, 8)]
    found = read_vtk(GRID, cells, [1, 5, 1, 1, 0])
    assert size(found) == pytest.approx(4)
    assert {name: f.tolist() for name, f in found.boundaries.items()} == {"5": [[0, 3], [3, 6]]}
    assert "left out 1 cell of lower dimension" in found.notes[0]


def test_a_voxel_beside_a_hexahedron_is_read(read_vtk):
    points = np.vstack([CUBE, SQUARE + (0, 0, 2)])
    cells = [(11, *range(8)), (12, 4, 5, 7, 6, 8, 9, 11, 10)]
    assert size(read_vtk(points, cells)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("number", "corners", "n_points", "volume"),
    [
        (26, [0, 1, 2, 4, 5, 6], 15, 1 / 2),
        (27, [0, 1, 3, 2, 4], 13, 1 / 3),
        (78, [0, 1, 2, 4], 10, 1 / 6),
    ],
)
def test_solids_of_higher_order_keep_their_corners(read_vtk, number, corners, n_points, volume):
    cell = (number, *corners, *[7] * (n_points - len(corners)))
    assert size(read_vtk(CUBE, [cell])) == pytest.approx(volume)


@pytest.mark.parametrize(("number", "name"), [(42, "polyhedron"), (99, "type 99")])
def test_a_kind_of_cell_that_is_not_read_is_refused_by_name(read_vtk, number, name):
    with pytest.raises(InputError, match=f"of the kind .*{name}"):
        read_vtk(CUBE, [(10, 0, 1, 2, 4), (number, 1, 2, 4, 7)])


@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_normals_and_the_like_are_passed_over_and_named(read, version):
    data = f"POINT_DATA 4\nNORMALS up float\n{words(SQUARE)}\nGLOBAL_IDS n vtkIdType\n1 2 3 4\n"
    data += f"TEXTURE_COORDINATES uv 2 float\n{words(SQUARE[:, :2])}\n"
    found = read("m.vtk", legacy(version, SQUARE, [(8, 0, 1, 2, 3)], [0]) + data)
    assert size(found) == pytest.approx(1)
    assert found.notes[-1].endswith("data not used: 'up', 'n', 'uv'.")


@pytest.mark.parametrize(
    ("grid", "volume"),
    [
        ("STRUCTURED_POINTS\nDIMENSIONS 3 2 2\nORIGIN 5 5 5\nSPACING 1 2 3", 12),
        (f"STRUCTURED_GRID\nDIMENSIONS 3 3 1\nPOINTS 9 float\n{words(GRID)}\n"
         "METADATA\nCOMPONENT_NAMES\neast\n\n\nINFORMATION 0\n", 4),
        ("RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 int\n0 1 4\n"
         "Y_COORDINATES 2 float\n0 0.5\nZ_COORDINATES 1 float\n0", 2),
    ],
)  # fmt: skip
def test_a_structured_grid_is_read(read, grid, volume):
    found = read("m.vtk", f"# vtk DataFile Version 3.0\n\nASCII\nDATASET {grid}\n")
    assert size(found) == pytest.approx(volume)


def test_binary_gmsh_4_gives_the_mesh_of_its_text(tmp_path):
    meshio.read(ROOT / "meshes/valley.msh", "gmsh").write(tmp_path / "m.msh", "gmsh", binary=True)
    text, binary = map(read_triangulation, (ROOT / "meshes/valley.msh", tmp_path / "m.msh"))
    assert np.array_equal(binary.vertices[binary.cells], text.vertices[text.cells])
    assert np.array_equal(binary.boundaries["lake"], text.boundaries["lake"])


def test_a_binary_vtk_file_needs_no_last_newline(tmp_path):
    path, cells = tmp_path / "m.vtk", [("triangle", [(0, 1, 2)]), ("line", [(0, 1)])]
    meshio.write_points_cells(
        path, SQUARE, cells, cell_data={"n": [[1], [10]]}, file_format="vtk42"
    )
    path.write_bytes(path.read_bytes().removesuffix(b"\n"))
    assert list(read_triangulation(path).boundaries) == ["10"]


def test_the_pieces_of_a_vtu_are_joined_with_their_boundaries(read_vtu):
    cells = [(8, 0, 1, 2, 3), (3, 0, 1)]
    pieces = [piece(SQUARE + (x, 0, 0), cells, marks=[0, 4]) for x in (0, 1, 2, 2)]  # One ghost.
    found = read_vtu(pieces[0], piece([], []), *pieces[1:])
    assert (size(found), len(found.vertices)) == (pytest.approx(3), 8)
    south = found.vertices[found.boundaries["4"]].mean(axis=1)
    assert south.tolist() == [[0.5, 0], [1.5, 0], [2.5, 0]]


def test_a_piece_cannot_use_the_points_of_the_next(read_vtu):
    with pytest.raises(InputError, match="names a vertex"):
        read_vtu(piece(SQUARE, [(5, 0, 1, 6)]), piece(SQUARE + (5, 0, 0), [(5, 0, 1, 2)]))


def test_hidden_cells_and_further_data_are_named(read_vtu):
    cells = [(8, 0, 1, 3, 4), (8, 1, 2, 4, 5)]
    with pytest.warns(LeftOutWarning, match="1 cell marked as empty or hidden"):
        found = read_vtu(piece(GRID, cells, vtkGhostType=[0, 32], zone=[3, 3], layer=[1, 1]))
    assert size(found) == pytest.approx(1)
    assert "groups are from 'zone'" in found.notes[0]
    assert "'layer'" in found.notes[2]


@pytest.mark.parametrize(("collection", "area"), [("Spatial", 1), ("Temporal", 0.5)])
@pytest.mark.filterwarnings("ignore::hippylib_psvgd.readers.tables.LeftOutWarning")
def test_the_grids_of_an_xdmf_collection_are_joined_or_named(read, collection, area):
    grids = "".join(
        f'<Grid Name="{name}"><Topology TopologyType="Triangle"><DataItem Dimensions="1 3">0 1 2'
        f'</DataItem></Topology><Geometry><DataItem Dimensions="3 3">{words(points)}</DataItem>'
        "</Geometry></Grid>"
        for name, points in (("a", SQUARE[:3]), ("b", SQUARE[1:]))
    )
    text = f'<Xdmf><Grid GridType="Collection" CollectionType="{collection}">{grids}</Grid></Xdmf>'
    found = read("m.xdmf", text)
    assert size(found) == pytest.approx(area)
    assert ("left out the grid 'b'" in found.notes[-1]) == (collection == "Temporal")


def gmsh_triangle(version, names, more=""):
    """Its first side is in groups 1 and 2, its second in 2, and the triangle in group 1."""
    lines = ["$MeshFormat", f"{version} 0 8", "$EndMeshFormat"]
    lines += ["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames"]
    if version == "2.2":
        lines += ["$Nodes", "3", "1 0 0 0", "2 1 0 0", "3 0 1 0", "$EndNodes", "$Elements", "4"]
        lines += ["1 1 2 1 1 1 2", "2 1 2 2 1 1 2", "3 1 2 2 2 2 3", "4 2 2 1 1 1 2 3"]
    else:
        box = "0 0 0 1 1 0"
        lines += ["$Entities", "0 2 1 0", f"1 {box} 2 1 -2 0", f"2 {box} 1 2 0", f"1 {box} 1 1 0"]
    if version == "4":
        lines += ["$EndEntities", "$Nodes", "1 3", "1 2 0 3", "1 0 0 0", "2 1 0 0", "3 0 1 0"]
        lines += ["$EndNodes", "$Elements", "3 3", "1 1 1 1", "1 1 2", "2 1 1 1", "2 2 3"]
        lines += ["1 2 2 1", "3 1 2 3"]
    if version == "4.1":
        lines += ["$EndEntities", "$Nodes", "1 3 1 3", "2 1 0 3", "1 2 3", words(SQUARE[:3])]
        lines += ["$EndNodes", "$Elements", "3 3 1 3", "1 1 1 1", "1 1 2", "1 2 1 1", "2 2 3"]
        lines += ["2 1 2 1", "3 1 2 3"]
    return "\n".join([*lines, "$EndElements", more])


@pytest.mark.parametrize("version", ["2.2", "4", "4.1"])
@pytest.mark.parametrize(
    ("names", "sizes"),
    [
        ([], {"1": 1, "2": 2}),
        (['1 1 "lake"', '2 1 "lake"'], {"lake": 1, "2": 2}),
        (['2 1 "sand"', '1 2 "l\'étang nord"'], {"1": 1, "l'étang nord": 2}),
        (['1 1 "bank"', '1 2 "bank"'], {"bank": 2}),
    ],
)
def test_a_gmsh_curve_is_in_all_its_groups(read, version, names, sizes):
    found = read("m.msh", gmsh_triangle(version, names))
    assert {name: len(facets) for name, facets in found.boundaries.items()} == sizes


def test_gmshs_other_groups_and_sections_are_named(read):
    data = '$ElementData\n1\n"K"\n0\n3\n0\n1\n1\n3 5.0\n$EndElementData\n'
    found = read("m.msh", gmsh_triangle("4.1", ['2 1 "sand"', '1 7 "gone"'], data))
    assert found.notes[1].endswith("not used: 'gone', 'sand'.")
    assert found.notes[2].endswith("data not used: '$ElementData'.")


def test_a_gmsh_file_with_two_lists_of_elements_is_refused(read):
    with pytest.raises(InputError, match="in several parts"):
        read("m.msh", gmsh_triangle("2.2", [], "$Elements\n1\n5 2 2 1 1 1 2 3\n$EndElements\n"))


def test_the_partition_tags_of_gmsh_2_are_no_nodes(read):
    partitioned = gmsh_triangle("2.2", []).replace("4 2 2 1 1 ", "4 2 4 1 1 1 3 ")
    assert read("m.msh", partitioned).cells.tolist() == [[0, 1, 2]]


@pytest.mark.parametrize("layers", [0, 1], ids=["plane", "solid"])
@pytest.mark.parametrize(
    ("added", "quads", "joined"),
    [
        ([(1, 0, 0)], [(0, 1, 4, 3), (9, 2, 5, 4), (3, 4, 7, 6), (4, 5, 8, 7)], False),
        ([(0.9, 0, 0)], [(0, 1, 4, 3), (9, 2, 5, 4), (3, 4, 7, 6), (4, 5, 8, 7)], False),
        ([(1.01, 0, 0)], [(0, 1, 4, 3), (9, 2, 5, 4), (3, 4, 7, 6), (4, 5, 8, 7)], True),
        (
            [(1, 0.5, 0), (2, 0.5, 0)],
            [(0, 1, 4, 3), (1, 2, 10, 9), (9, 10, 5, 4), (3, 4, 7, 6), (4, 5, 8, 7)],
            False,
        ),
    ],
    ids=["doubled vertex", "overlap", "narrow notch", "hanging vertex"],
)
def test_a_seam_within_one_piece_is_refused(tmp_path, layers, added, quads, joined):
    points, quads = np.vstack([GRID, added]) * 500 + (512000, 4318000, 0), np.array(quads)
    blocks = {"hexahedron": np.hstack([quads, quads + len(points)])} if layers else {"quad": quads}
    meshio.write_points_cells(tmp_path / "m.vtu", np.vstack([points, points + (0, 0, 2)]), blocks)
    if joined:
        area = (4 - 0.005) * 500**2
        assert size(read_triangulation(tmp_path / "m.vtu")) == pytest.approx(area * (1 + layers))
    else:
        with pytest.raises(InputError, match="touch but are not joined"):
            read_triangulation(tmp_path / "m.vtu")
