"""Coarser meshes from a fine one's vertices."""

from itertools import permutations, product
from math import factorial

import numpy as np
import pytest
from support import ROOT

from hippylib_psvgd.backends.pde.coarse.meshes import pinned
from hippylib_psvgd.backends.thinning import Blocks, Simplices
from hippylib_psvgd.readers.triangulation import read_triangulation


def box(*cells, keep=lambda midpoints: np.ones(len(midpoints), bool)):
    """The unit square or cube, cut as dolfin cuts it."""
    shape = np.array(cells) + 1
    corners = np.array([*product(*map(range, cells))])
    paths = [
        np.cumsum([0 * shape, *each], axis=0)
        for each in permutations(np.eye(len(cells), dtype=int))
    ]
    simplices = np.vstack(
        [np.ravel_multi_index((corners[:, None] + path).T, shape).T for path in paths]
    )
    points = np.array([*product(*map(range, shape))]) / cells
    used, simplices = np.unique(
        simplices[keep(points[simplices].mean(axis=1))], return_inverse=True
    )
    return Simplices(points[used], simplices.reshape(-1, len(shape) + 1), np.zeros(len(used), int))


def volumes(mesh):
    corners = mesh.points[mesh.cells]
    return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / factorial(mesh.dimension)


def midpoints(mesh):
    return sorted(map(tuple, mesh.points[mesh.cells].mean(axis=1).round(9)))


@pytest.mark.parametrize("cells", [(12, 12), (16, 4), (4, 4, 4)])
def test_a_structured_mesh_gives_the_one_of_half_the_cells(cells):
    assert midpoints(box(*cells).thinned()) == midpoints(box(*(each // 2 for each in cells)))


@pytest.mark.parametrize("cells", [(13, 9), (5, 7, 5), (8, 8, 1)])
def test_a_box_stays_whole_and_has_no_cracks(cells):
    fine = box(*cells)
    coarse = fine.thinned()
    assert len(coarse.points) < len(fine.points) / 2
    assert volumes(coarse).sum() == pytest.approx(1)
    on_a_side = np.isin(coarse.points[coarse.boundary].mean(axis=1).round(9), (0, 1)).any(axis=1)
    assert on_a_side.all()


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_hole_stays_open(dimension):
    fine = box(*[12] * dimension, keep=lambda x: np.abs(x - 0.5).max(axis=1) > 0.25)
    assert volumes(fine.thinned()).sum() == pytest.approx(1 - 0.5**dimension, rel=0.01)


def test_an_unstructured_mesh_keeps_its_area_whatever_the_order_of_its_vertices():
    read = read_triangulation(ROOT / "meshes/valley.msh")
    fine = Simplices(read.vertices, read.cells, np.zeros(len(read.vertices), int))
    order = np.random.default_rng(0).permutation(len(fine.points))
    coarse = fine.thinned()
    assert 2.5 < len(fine.points) / len(coarse.points) < 5
    assert volumes(coarse).sum() == pytest.approx(volumes(fine).sum(), rel=0.02)
    shuffled = Simplices(fine.points[order], np.argsort(order)[fine.cells], fine.ranks).thinned()
    assert np.array_equal(shuffled.points, coarse.points)


def test_places_are_found_in_their_cells():
    mesh, places = box(20, 3), np.random.default_rng(0).random((200, 2))
    cells, weights = mesh.locate(places)
    assert weights.min() > -1e-9
    assert np.einsum("nk,nkd->nd", weights, mesh.points[mesh.cells[cells]]) == pytest.approx(places)


def blocks(*cells):
    """The unit square or cube, with its vertices numbered at random."""
    shape, corners = np.array(cells) + 1, np.array([*np.ndindex(*[2] * len(cells))])[:, ::-1]
    firsts, numbers = (
        np.array([*np.ndindex(*cells)]),
        np.random.default_rng(0).permutation(shape.prod()),
    )
    points = np.array([*np.ndindex(*shape)])[np.argsort(numbers)] / cells
    found = numbers[np.ravel_multi_index((firsts[:, None] + corners).T, shape).T]
    return Blocks(points, found, np.zeros(len(points), int))


@pytest.mark.parametrize("cells", [(8, 6), (7, 1), (4, 6, 2)])
def test_a_block_loses_every_other_plane_and_keeps_its_ends(cells):
    coarse = blocks(*cells).thinned()
    assert len(coarse.cells) == np.prod([-(-each // 2) for each in cells])
    for values, count in zip(coarse.points.T, cells, strict=True):
        assert set(np.round(values * count)) - {0, count} in (
            set(range(2, count, 2)),
            set(range(count - 2, 0, -2)),
        )
        assert (values.min(), values.max()) == (0, 1)


def test_a_block_keeps_a_head_that_is_fixed_at_one_point():
    fine, wall = blocks(8, 8), np.array([[3, 5]]) / 8
    coarse = pinned(fine.points, fine.cells, [], wall).thinned()
    assert (coarse.points == wall).all(axis=1).any()
    assert len(coarse.points) < len(fine.points) / 2


@pytest.mark.parametrize("cells", [(6, 6), (4, 4, 4)])
def test_a_place_in_a_bent_block_is_the_sum_of_its_cells_vertices(cells):
    mesh = blocks(*cells)
    mesh.points[:] += 0.3 * np.prod(np.sin(np.pi * mesh.points), axis=1, keepdims=True) / len(cells)
    places = np.random.default_rng(0).random((50, len(cells)))
    found, weights = mesh.locate(places)
    assert weights.min() > -1e-9
    assert np.einsum("nv,nvx->nx", weights, mesh.points[mesh.cells[found]]) == pytest.approx(places)


def test_quadrilaterals_around_a_hole_are_thinned_to_ones_of_the_same_area():
    full = blocks(32, 32)
    around = np.abs(full.points[full.cells].mean(axis=1) - 0.5).max(axis=1) > 0.25
    used, cells = np.unique(full.cells[around], return_inverse=True)
    coarse = Blocks(full.points[used], cells.reshape(-1, 4), full.ranks[used]).thinned()
    corners = coarse.points[coarse.cells]
    assert np.abs(
        np.linalg.det(corners[:, [3, 2]] - corners[:, [0, 1]])
    ).sum() / 2 == pytest.approx(0.75)
    assert len(coarse.points) < len(used) / 2.5
