"""Interpolation between places that do not fill their space."""

import numpy as np
import pytest

from hippylib_psvgd.model.transfer import interpolation

TILT = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]


def line(n):
    return np.linspace(0, 1, n + 1)


def sheet(n):
    return [each.ravel() for each in np.meshgrid(line(n), line(n))]


def rim(n, dimension):
    grid = np.stack(np.meshgrid(*[line(n)] * dimension), -1).reshape(-1, dimension)
    return grid[((grid == 0) | (grid == 1)).any(axis=1)]


def sphere(n):
    points = rim(n, 3) - 0.5
    return points / np.linalg.norm(points, axis=1, keepdims=True) / 2


STRAIGHT = {
    "a side": lambda n: np.column_stack([np.ones(n + 1), line(n)]),
    "a diagonal, descending": lambda n: np.column_stack([line(n), 1 - line(n)])[::-1],
    "a borehole": lambda n: np.outer(line(n), TILT[0]),
    "a borehole, to six digits": lambda n: np.outer(line(n), TILT[0]).round(6),
    "a face": lambda n: np.column_stack([*sheet(n), 0 * sheet(n)[0]]),
    "a tilted face": lambda n: np.column_stack(sheet(n)) @ TILT[:2],
    "a square's rim": lambda n: rim(n, 2),
    "a cube's rim": lambda n: rim(n, 3),
    "a cube's tilted rim": lambda n: rim(n, 3) @ TILT,
}
CURVED = {
    "an arc": lambda n: np.column_stack([np.cos(2 * line(n)), np.sin(2 * line(n))]) / 2,
    "an arc in space": lambda n: CURVED["an arc"](n) @ TILT[:2],
    "a river": lambda n: np.column_stack([line(n), np.sin(6 * line(n)) / 10]),
    "a helix": lambda n: np.column_stack([CURVED["an arc"](n), line(n)]),
    "a cylinder": lambda n: np.column_stack(
        [np.cos(sheet(n)[0]), np.sin(sheet(n)[0]), sheet(n)[1]]
    ),
    "a sphere": sphere,
}


def interpolated(old, new, values):
    places = [np.column_stack([each, np.zeros(len(each))]) for each in (old, new)]
    return interpolation(*places) @ values


def error(shape, n):
    old, new = shape(n), shape(3 * n + 1)

    def field(points):
        return np.sin(points @ [1.0, 0.7, -0.9][: points.shape[1]])

    return np.sqrt(np.mean((interpolated(old, new, field(old)) - field(new)) ** 2))


@pytest.mark.parametrize("name", [*STRAIGHT, *CURVED])
def test_the_error_falls_as_the_square_of_the_spacing(name):
    shape = (STRAIGHT | CURVED)[name]
    assert error(shape, 12) < 0.005
    assert error(shape, 12) < error(shape, 6) / 3


@pytest.mark.parametrize("name", STRAIGHT)
def test_a_linear_field_on_straight_pieces_is_kept_far_from_the_origin(name):
    old, new = (1e3 * STRAIGHT[name](n) + 5e6 for n in (4, 7))
    assert interpolated(old, new, old) == pytest.approx(new, abs=0.01)


def test_a_thin_layer_keeps_its_depth():
    old, new = (np.column_stack(sheet(n)) * [1e5, 1] for n in (2, 5))
    assert interpolated(old, new, old[:, 1]) == pytest.approx(new[:, 1], abs=1e-6)


def test_one_place_gives_its_value_to_all():
    assert interpolated(np.ones((1, 2)), rim(2, 2), [3.0]) == pytest.approx(np.full(8, 3.0))
