"""The elliptic problem on a real domain: its prior, heads, pumps and recharge."""

import dolfin as dl
import hippylib as hp
import meshio
import numpy as np
import pytest

from hippylib_psvgd import InputError
from hippylib_psvgd.problems import _matern, elliptic
from hippylib_psvgd.problems._domain import inside, snaps
from hippylib_psvgd.problems.meshes import read_mesh

ORIGIN = np.array([512000.0, 4318000.0])
ONE_VALUE = {"values": [0.5], "noise": 1.0}


def box(sides, cells, origin=0.0):
    mesh = (dl.UnitSquareMesh if len(sides) == 2 else dl.UnitCubeMesh)(*cells)
    mesh.coordinates()[:] = mesh.coordinates() * sides + origin
    return mesh


def heads_at(points, **options):
    model = elliptic.build(points=points, values=np.zeros(len(points)), noise=1.0, **options)
    return model.predict(model.prior.mean)


def covariance_with(model, place):
    """Return the prior's covariance of the vertex at `place` with every other, as a function."""
    space = model.prior.Vh
    unit, column = model.prior.mean.copy(), dl.Function(space)
    distances = np.linalg.norm(space.tabulate_dof_coordinates() - place, axis=1)
    unit.set_local(1.0 * (distances == distances.min()))
    model.prior.Rsolver.solve(column.vector(), unit)
    return column


@pytest.mark.parametrize("dimension", [2, 3])
def test_the_unit_cube_keeps_the_papers_prior(dimension):
    prior = _matern.choose(np.ones(dimension))
    assert (prior.gamma, prior.delta) == (0.1, 1.0)


@pytest.mark.parametrize("cells", [(5, 5), (2, 2, 2)])
def test_the_default_problem_is_the_same_in_any_unit_of_length(cells):
    unit = elliptic.build(mesh=box(np.ones(len(cells)), cells))
    in_metres = elliptic.build(mesh=box(np.full(len(cells), 4000.0), cells, 512000.0))
    assert in_metres.truth.get_local() == pytest.approx(unit.truth.get_local(), abs=1e-7)
    assert in_metres.values == pytest.approx(unit.values, abs=1e-7)


def test_far_from_the_sides_the_prior_is_hippylibs_matern():
    prior = _matern.choose(np.array([1e4, 1e4]), correlation_length=500, deviation=1.5)
    expected = hp.BiLaplacianComputeCoefficients(1.5**2, 500, 2)
    assert (prior.gamma, prior.delta) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("sides", "cells", "length"),
    [
        ((4000, 3000), (48, 36), 1000),
        ((4000, 500), (32, 4), 6000),
        ((2000, 1500, 60), (16, 12, 2), 900),
    ],
)
def test_the_prior_has_the_deviation_asked_for(sides, cells, length):
    middle = np.array(sides) / 2
    options = {"correlation_length": length, "prior_deviation": 0.8, "tuned": False}
    model = elliptic.build(mesh=box(sides, cells), points=[middle], **ONE_VALUE, **options)
    assert covariance_with(model, middle)(middle) ** 0.5 == pytest.approx(0.8, rel=0.03)


@pytest.mark.parametrize(
    ("sides", "cells", "length"),
    [
        ((1, 1), (24, 24), 0.4),
        ((4000, 500), (40, 4), 2000),
        ((1, 1, 1), (8, 8, 8), 0.8),
        ((2000, 1500, 60), (16, 12, 2), 900),
    ],
)
def test_the_deviation_holds_up_to_the_boundary_and_the_length_along_the_domain(
    sides, cells, length
):
    middle, step = np.array(sides) / 2, np.eye(len(sides))[0] * length / 2
    options = {"correlation_length": length, "prior_deviation": 0.7, **ONE_VALUE}
    model = elliptic.build(mesh=box(sides, cells), points=[middle], **options)
    assert model.prior.exact_variance() ** 0.5 == pytest.approx(
        0.7, rel=0.15 if len(cells) < 3 else 0.25
    )
    covariance = covariance_with(model, middle - step)(middle + step)
    assert covariance / 0.7**2 == pytest.approx(0.14, abs=0.04)


def test_the_papers_problem_has_no_robin_condition():
    prior = elliptic.build(4).prior
    papers = hp.BiLaplacianPrior(prior.Vh, 0.1, 1.0)
    assert prior.A.array() == pytest.approx(papers.A.array(), abs=1e-14)


def test_the_correlation_falls_to_a_seventh_at_the_correlation_length():
    model = elliptic.build(
        40, points=[[0.5, 0.5]], **ONE_VALUE, correlation_length=0.25, tuned=False
    )
    covariance = covariance_with(model, (0.5, 0.5))
    assert covariance(0.75, 0.5) / covariance(0.5, 0.5) == pytest.approx(0.14, abs=0.015)


def test_a_thin_aquifers_default_prior_is_not_wild():
    middle = np.array([1000, 750, 30])
    model = elliptic.build(
        mesh=box(2 * middle, (12, 10, 2)), points=[middle], **ONE_VALUE, tuned=False
    )
    assert covariance_with(model, middle)(middle) ** 0.5 == pytest.approx(1.5, rel=0.03)


def test_gamma_and_delta_are_taken_as_given_on_any_domain():
    prior = _matern.choose(np.array([4000.0, 3000.0]), gamma=30.0)
    assert (prior.gamma, prior.delta) == (30.0, 1.0)


@pytest.mark.parametrize("tuned", [True, False])
def test_recharge_between_two_rivers_raises_dupuits_parabola(tuned):
    x = np.array([500.0, 2000.0, 3500.0])
    found = heads_at(
        ORIGIN + np.column_stack([x, [250] * 3]),
        mesh=box((4000, 500), (8, 2), ORIGIN),
        heads={"west": 135, "East": 120},
        recharge=3e-4,
        transmissivity=200,
        tuned=tuned,
    )
    assert found == pytest.approx(135 - 15 * x / 4000 + 3e-4 / 400 * x * (4000 - x), abs=1e-6)


def test_in_3d_recharge_enters_through_the_top():
    options = {"heads": {"bottom": 10}, "recharge": 0.01, "transmissivity": 0.5}
    found = heads_at([[70, 40, 45]], mesh=box((200, 100, 60), (2, 2, 2)), **options)
    assert found == pytest.approx(10 + 0.01 / 0.5 * 45)


def test_a_pump_draws_thiems_cone():
    found = heads_at(
        [[0.55, 0.5], [0.65, 0.5]],
        cells=60,
        heads=dict.fromkeys(["left", "right", "bottom", "top"], 10),
        pumps=[[0.5, 0.5]],
        rates=[3.0],
        transmissivity=2.0,
        tuned=False,
    )
    assert found[1] - found[0] == pytest.approx(3 / (2 * np.pi * 2) * np.log(3), rel=0.03)


def test_a_named_line_across_the_mesh_holds_its_head(tmp_path):
    square, river = dl.UnitSquareMesh(2, 2), [(1, 4), (4, 7)]
    blocks = [("line", river), ("triangle", square.cells().astype(int))]
    tags = {"marks": [np.full(2, 5), np.zeros(8, dtype=int)]}
    meshio.Mesh(square.coordinates(), blocks, cell_data=tags).write(tmp_path / "m.xdmf")
    mesh = read_mesh(tmp_path / "m.xdmf")
    found = heads_at([[0.25, 0.4], [0.8, 0.4]], mesh=mesh, heads={"left": 0, "5": 4})
    assert found == pytest.approx([2, 4])


def test_the_noise_of_simulated_heads_does_not_depend_on_the_datum():
    model = elliptic.build(4, heads={"bottom": 120, "top": 135}, points=[[0.5, 0.8]])
    assert model.noise == pytest.approx(0.05 * (model.predict(model.truth)[0] - 120))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"heads": {"river": 1, "top": 0}}, "there is no boundary 'river'"),
        ({"heads": {"top": 1, "bottom": 1}}, "nothing flows"),
        ({"heads": {}}, "at least one boundary"),
        ({"recharge": 1.0}, "give its likely value"),
        ({"pumps": [[2, 2]], "rates": [1], "transmissivity": 1}, "outside the mesh"),
        ({"pumps": [[0.5, 0.5]], "rates": [1, 2], "transmissivity": 1}, "one for each pump"),
        ({"pumps": [[0.5, 0.5]], "rates": [-1], "transmissivity": 1}, "pass extraction_sign"),
        ({"points": [[0.5, 0.5]], "values": [0.5]}, "give the values' noise"),
        ({"points": [[0.5, 0.5]], "values": [-1e30], "noise": 1}, "no-data code"),
        ({"gamma": 1, "prior_deviation": 1}, "not by both"),
        ({"correlation_length": -1}, "must be positive"),
    ],
)
def test_an_aquifer_that_makes_no_sense_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        elliptic.build(4, **options)


def test_layers_with_a_gap_between_them_are_refused(tmp_path):
    square = dl.UnitSquareMesh(2, 2)
    points = np.vstack([square.coordinates(), square.coordinates() + (0, 1.5)])
    cells = np.vstack([square.cells(), square.cells() + 9]).astype(int)
    meshio.write_points_cells(tmp_path / "m.xdmf", points, {"triangle": cells})
    with pytest.raises(InputError, match="nothing flows in the separate piece"):
        elliptic.build(mesh=read_mesh(tmp_path / "m.xdmf"))


def test_points_on_a_true_circle_are_moved_into_its_mesh_and_points_beyond_are_not():
    mesh = dl.UnitDiscMesh.create(dl.MPI.comm_self, 3, 1, 2)
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, 30)
    circle, exact = np.column_stack([np.cos(angles), np.sin(angles)]), np.zeros(30)
    moved = np.array([place for _, _, place in snaps(mesh, circle, exact)])
    assert inside(mesh, moved).all()
    assert moved == pytest.approx(circle, abs=1 - np.cos(np.pi / 18))
    assert [place for _, _, place in snaps(mesh, 1.03 * circle, exact)] == [None] * 30


@pytest.mark.parametrize(("rounding", "is_moved"), [(0.5, True), (0.05, False)])
def test_a_point_beside_a_flat_side_is_moved_only_as_far_as_rounding_explains(rounding, is_moved):
    mesh = box((200, 100, 60), (2, 2, 2))
    ((_, gap, place),) = snaps(mesh, np.array([[200.4, 33.0, 7.0]]), np.array([rounding]))
    assert gap == pytest.approx(0.4)
    assert (place is not None) == is_moved


@pytest.mark.parametrize(("sign", "rises"), [("positive", True), ("negative", False)])
def test_a_negative_rate_does_what_its_stated_sign_says(sign, rises):
    flow = {"heads": {"top": 0}, "pumps": [[0.5, 0.5]], "rates": [-1], "transmissivity": 1}
    assert (heads_at([[0.4, 0.4]], cells=4, extraction_sign=sign, **flow)[0] > 0) == rises


@pytest.mark.parametrize("name", ["points", "values", "noise", "pumps", "rates"])
def test_masked_and_complex_numbers_are_refused(name):
    arrays = {
        "points": [[0.5, 0.5]],
        "values": [0.5],
        "noise": [0.1],
        "pumps": [[0.2, 0.2]],
        "rates": [1.0],
    }
    for spoilt in (np.ma.masked_array(arrays[name], True), np.add(arrays[name], 1j)):
        with pytest.raises(InputError, match=f"{name} (has masked|is complex)"):
            elliptic.build(4, transmissivity=1, **arrays | {name: spoilt})


@pytest.mark.parametrize(
    ("name", "message"),
    [("west", "names the group 'west', but puts no cell"), ("sand", "has no curves")],
)
def test_a_group_that_is_no_boundary_is_named_as_the_cause(tmp_path, name, message):
    tags = dict.fromkeys(["gmsh:physical", "gmsh:geometrical"], [np.array([2])])
    names = {"west": np.array([1, 1]), "sand": np.array([2, 2])}
    triangle = meshio.Mesh(
        np.eye(3)[:, :2], {"triangle": [[0, 1, 2]]}, cell_data=tags, field_data=names
    )
    triangle.write(tmp_path / "m.msh", "gmsh22")
    with pytest.raises(InputError, match=message):
        elliptic.build(mesh=read_mesh(tmp_path / "m.msh"), heads={name: 1, "south": 0})
