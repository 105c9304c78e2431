"""A stored result lands on the right entries of a model, or is refused."""

import dataclasses

import dolfin as dl
import numpy as np
import pytest
from placed_models import SPACES, Uninformed, periodic, square
from support import SCRIPTS, run, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.vectors import located
from hippylib_psvgd.model.places import Places
from hippylib_psvgd.results.placement import stored_entries


def save(space, path):
    sample(Uninformed(space), method="svgd", n_particles=4, max_iterations=1).save(path)


def places_of(space):
    return as_problem(Uninformed(space)).space.places()


def as_first_released(space, dofs=None):
    """Version 0.1 stored dolfin's coordinates, sorted, with ties in the order of the dofs."""
    coordinates = space.tabulate_dof_coordinates()
    dofs = np.arange(space.dim()) if dofs is None else dofs
    order = np.lexsort([dofs, *coordinates.round(9).T])
    return Places(dofs[order], coordinates[order], np.zeros(space.dim(), int))


def in_utm(north):
    mesh = square()
    mesh.coordinates()[:] = 180 * mesh.coordinates() + (512_000, 4_318_000 + north)
    return dl.FunctionSpace(mesh, "Lagrange", 1)


def test_discontinuous_and_periodic_results_load_on_another_partition(tmp_path):
    for name, space in SPACES.items():
        save(space(), tmp_path / f"{name}.h5")
    output = run(SCRIPTS / "placed.py", "load", tmp_path, ranks=3)
    assert [f"{name}: right" in output for name in SPACES] == [True] * len(SPACES), output


@pytest.mark.parametrize("north", [0.5, 30])  # The cells are 30 m wide.
def test_a_utm_mesh_that_lies_elsewhere_is_refused(tmp_path, north):
    save(in_utm(0), tmp_path / "result.h5")
    with pytest.raises(psvgd.InputError, match=f"another mesh.* up to {north} apart"):
        psvgd.load(tmp_path / "result.h5", Uninformed(in_utm(north)))


def test_a_mesh_that_went_through_a_text_file_is_the_same_mesh():
    rounded = square()
    rounded.coordinates()[:] = rounded.coordinates().round(6)
    pair = (places_of(dl.FunctionSpace(mesh, "Lagrange", 1)) for mesh in (square(), rounded))
    assert np.array_equal(stored_entries(*pair), np.arange(49))


@pytest.mark.parametrize("name", SPACES)
def test_one_process_keeps_the_order_of_released_checkpoints(name):
    space = SPACES[name]()
    assert np.array_equal(np.lexsort(located(space).keys.T), as_first_released(space).dofs)


@pytest.mark.parametrize("shift", [0, 30])
def test_a_released_discontinuous_result_loads_on_any_partition(shift):
    space = SPACES["discontinuous"]()
    stored, model = as_first_released(space, np.roll(np.arange(216), shift)), places_of(space)
    found = stored.dofs[stored_entries(stored, model)]
    assert np.array_equal(found, (model.dofs - shift) % 216)


@pytest.mark.parametrize(("every", "shift"), [(1, 0), (2, 0), (2, 5)])
def test_a_released_periodic_result_may_hold_either_side(every, shift):
    model = places_of(periodic(square()))
    coordinates, dofs = model.coordinates.copy(), (model.dofs + shift) % 42
    moved = np.flatnonzero(coordinates[:, 0] % 1 == 0)[::every]
    coordinates[moved, 0] = 1 - coordinates[moved, 0]
    order = np.lexsort(coordinates.round(9).T)
    stored = dataclasses.replace(model, dofs=dofs[order], coordinates=coordinates[order])
    assert np.array_equal(stored.dofs[stored_entries(stored, model)], dofs)
