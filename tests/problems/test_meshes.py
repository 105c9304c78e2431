"""Meshes as gmsh, meshio and dolfin write them."""

import re
from contextlib import suppress

import dolfin as dl
import meshio
import numpy as np
import pytest
from support import ROOT

from hippylib_psvgd import InputError
from hippylib_psvgd.problems.meshes import read_mesh
from hippylib_psvgd.readers.triangulation import read_triangulation

ORIGIN = np.array([512000.123, 4318000.456, 0.0])
POINTS = np.array([(x, y, 0.0) for y in range(3) for x in range(3)])
QUADS = np.array([(a, a + 1, a + 4, a + 3) for a in (0, 1, 3, 4)])
TRIANGLES = QUADS[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)
WEST = np.array([(0, 3), (3, 6)])
FORMATS = {
    "text.msh": {"file_format": "gmsh22", "binary": False},
    "binary.msh": {"file_format": "gmsh22", "binary": True},
    "text.vtu": {"binary": False},
    "binary.vtu": {},
    "text.vtk": {"binary": False},
    "text.xdmf": {"data_format": "XML"},
    "binary.xdmf": {"data_format": "Binary"},
    "heavy.xdmf": {},
}


def volume(read):
    corners = read.vertices[read.cells]
    factorial = 2 if read.cells.shape[1] == 3 else 6
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / factorial


def saved(folder, name):
    """A 2 x 2 square on a map grid: an unused point, z = 0, a marked edge, two kinds of cell."""
    blocks = [("vertex", [[0]]), ("line", WEST + 1), ("triangle", TRIANGLES[:4] + 1)]
    blocks.append(("quad", QUADS[2:] + 1))
    tags = [np.full(len(cells), 7 if kind == "line" else 1) for kind, cells in blocks]
    meshio.Mesh(
        np.vstack([(9, 9, 9), POINTS]) + ORIGIN,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"river": np.array([7, 1])} if name.endswith("msh") else None,
    ).write(folder / name, **FORMATS[name])
    return folder / name


@pytest.fixture
def read(tmp_path):
    def written_and_read(points, **blocks):
        meshio.write_points_cells(tmp_path / "m.vtu", np.array(points, dtype=float), blocks)
        return read_triangulation(tmp_path / "m.vtu")

    return written_and_read


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_gives_the_same_plane_mesh_and_its_boundary(tmp_path, name):
    found = read_triangulation(saved(tmp_path, name))
    assert found.vertices == pytest.approx((POINTS + ORIGIN)[:, :2], abs=1e-5, rel=0)
    assert volume(found) == pytest.approx(4, rel=1e-4)
    boundaries = {name: facets.tolist() for name, facets in found.boundaries.items()}
    assert boundaries == {"river" if name.endswith("msh") else "7": WEST.tolist()}


def test_gmshs_own_file_has_its_named_boundaries():
    mesh = read_mesh(ROOT / "meshes/valley.msh")
    assert sorted(mesh.named_boundaries) == ["lake", "river"]
    assert mesh.named_boundaries["lake"][:, 0] == pytest.approx(516000)


@pytest.mark.parametrize(
    ("groups", "names"), [("2 1 -2", ["lake", "river"]), ("0", ["river"])], ids=["reversed", "none"]
)
def test_gmsh_curves_that_are_reversed_or_in_no_group_are_read(tmp_path, groups, names):
    text = (ROOT / "meshes/valley.msh").read_text()
    text, n_changed = re.subn(r"(?m)^(2 516000( \S+){5}) 1 2 ", rf"\1 {groups} ", text)
    assert n_changed == 1
    (tmp_path / "m.msh").write_text(text)
    assert sorted(read_triangulation(tmp_path / "m.msh").boundaries) == names


@pytest.mark.parametrize("encoding", ["ASCII", "HDF5"])
def test_dolfins_xdmf_keeps_its_digits_and_its_markers(tmp_path, encoding):
    mesh = dl.UnitSquareMesh(2, 2)
    marks = dl.MeshFunction("size_t", mesh, 1, 0)
    dl.AutoSubDomain(lambda x: x[0] == 0).mark(marks, 3)
    mesh.coordinates()[:] += ORIGIN[:2]
    with dl.XDMFFile(str(tmp_path / "m.xdmf")) as file:
        for each in (mesh, marks):
            file.write(each, getattr(dl.XDMFFile.Encoding, encoding))
    found = read_mesh(tmp_path / "m.xdmf")
    assert found.coordinates() == pytest.approx(mesh.coordinates(), abs=1e-6, rel=0)
    assert np.array_equal(found.cells(), mesh.cells())
    assert found.named_boundaries["3"][:, 0] == pytest.approx([ORIGIN[0]] * 2, abs=1e-6, rel=0)


def test_second_order_cells_keep_their_corners(read):
    found = read(POINTS, triangle6=[(0, 2, 8, 1, 5, 4), (0, 8, 6, 4, 7, 3)])
    assert found.vertices.tolist() == [[0, 0], [2, 0], [0, 2], [2, 2]]


@pytest.mark.parametrize("turn", range(4))
def test_a_quadrilateral_with_a_dent_is_cut_inside(read, turn):
    dart = [(0, 0, 0), (2, 1, 0), (4, 0, 0), (2, 9, 0)]
    assert volume(read(dart, quad=[np.roll(range(4), turn)])) == pytest.approx(16)


def test_a_cell_that_is_saved_twice_counts_once(read):
    assert volume(read(POINTS, triangle=np.vstack([TRIANGLES, TRIANGLES]))) == pytest.approx(4)


def test_a_vertical_section_is_read_in_x_and_z(read):
    assert (
        read(POINTS[:, [0, 2, 1]], triangle=TRIANGLES).vertices.tolist() == POINTS[:, :2].tolist()
    )


@pytest.mark.parametrize("seed", range(5))
def test_solid_cells_are_split_so_that_neighbours_agree(tmp_path, seed):
    numbers = np.random.default_rng(seed).permutation(27)
    points = np.vstack([POINTS + (0, 0, z) for z in range(3)])[np.argsort(numbers)]
    columns = {"hexahedron": QUADS[:2], "wedge": TRIANGLES[4:]}
    blocks = {
        kind: numbers[np.vstack([np.hstack([base, base + 9]) + 9 * z for z in range(2)])]
        for kind, base in columns.items()
    }
    meshio.write_points_cells(tmp_path / "m.xdmf", points, blocks, data_format="XML")
    assert volume(read_triangulation(tmp_path / "m.xdmf")) == pytest.approx(8)
    # Faces that did not match would count as boundary, beside the cube's 6 x 4 x 2 triangles.
    assert dl.BoundaryMesh(read_mesh(tmp_path / "m.xdmf"), "exterior").num_cells() == 48


@pytest.mark.parametrize("shift", [(0, 2, 0), (2, 0.3, 0), (0.5, 0.5, 0), (0, 2.001, 0)])
def test_layers_that_share_no_vertices_are_refused(read, shift):
    with pytest.raises(InputError, match="2 pieces that are not joined"):
        read(np.vstack([POINTS, POINTS + shift]), triangle=np.vstack([TRIANGLES, TRIANGLES + 9]))


def test_layers_that_share_only_the_ends_of_their_interface_are_refused(read):
    upper = np.array([6, 10, 8, *range(12, 18)])[TRIANGLES]
    with pytest.raises(InputError, match="2 pieces that are not joined"):
        read(np.vstack([POINTS, POINTS + (0, 2, 0)]), triangle=np.vstack([TRIANGLES, upper]))


@pytest.mark.parametrize(
    ("points", "blocks", "message"),
    [
        (POINTS, {"line": WEST}, "add a Physical Surface"),
        (POINTS + np.outer(POINTS[:, 0], (0, 0, 1)), {"triangle": TRIANGLES}, "tilted surface"),
        (POINTS, {"triangle": [(0, 1, 4), (0, 1, 2)]}, "no area"),
        (POINTS, {"triangle": [(0, 1, 4), (0, 1, 3)]}, "overlap"),
        (POINTS, {"quad": [(0, 1, 3, 4)]}, "overlap"),
        (POINTS, {"triangle": [(0, 1, 9)]}, "names a vertex"),
        (POINTS * (1, np.nan, 1), {"triangle": TRIANGLES}, "not a finite number"),
        (POINTS, {"polygon": [(0, 1, 5, 7, 3)]}, "of the kind 'polygon'"),
    ],
)
def test_an_unusable_mesh_is_refused_with_the_cause(read, points, blocks, message):
    with pytest.raises(InputError, match=message):
        read(points, **blocks)


@pytest.mark.parametrize("name", FORMATS)
def test_a_file_that_is_cut_short_never_gives_another_mesh(tmp_path, name):
    path = saved(tmp_path, name)
    whole, right = path.read_bytes(), read_triangulation(path)
    for length in np.random.default_rng(0).integers(len(whole), size=25):
        path.write_bytes(whole[:length])
        with suppress(InputError):
            found = read_triangulation(path)
            assert np.array_equal(found.vertices[found.cells], right.vertices[right.cells])


@pytest.mark.parametrize("name", [name for name in FORMATS if name.startswith("text")])
@pytest.mark.filterwarnings("ignore::hippylib_psvgd.readers.tables.LeftOutWarning")
def test_a_changed_number_gives_a_sound_mesh_or_a_message(tmp_path, name):
    path, random = saved(tmp_path, name), np.random.default_rng(0)
    whole = path.read_text()
    numbers = list(re.finditer(r"\d[\d.e+]*", whole))
    for index in random.integers(len(numbers), size=50):
        wrong = random.choice(["", "0", "2", "-1", "99", "1.5", "nan", "x"])
        path.write_text(whole[: numbers[index].start()] + wrong + whole[numbers[index].end() :])
        try:
            found = read_triangulation(path)
        except InputError as error:
            assert str(path) in str(error)
        else:
            assert 0 < volume(found) < np.inf
            assert np.unique(found.cells).tolist() == list(range(len(found.vertices)))
