"""PETSc's factors, the cell loops and the choice of solver, against dense algebra and dolfin."""

import dolfin as dl
import models
import numpy as np
import pytest

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.accelerated.assembly import Assembly
from hippylib_psvgd.backends.dolfin.accelerated.forms import FrozenForm
from hippylib_psvgd.backends.dolfin.factors import petsc_matrix, scipy_matrix
from hippylib_psvgd.backends.pde.accelerated import system
from hippylib_psvgd.backends.pde.factors import PetscFactor
from hippylib_psvgd.problems import elliptic


def test_petscs_block_solves_take_up_new_values():
    matrix = models.narrow_prior(models.space(models.square())).M.copy()
    factor, rows = PetscFactor(petsc_matrix(matrix)), np.random.default_rng(0).normal(size=(3, 25))
    for _ in range(2):
        matrix *= 3.0
        factor.update()
        assert np.allclose(factor.solve(rows) @ matrix.array(), rows)


def test_marked_cells_and_boundary_facets_are_assembled_as_dolfin_does():
    mesh = models.square(cells=5)
    space, random = models.space(mesh), np.random.default_rng(0)
    cells, facets = (dl.MeshFunction("size_t", mesh, dimension, 0) for dimension in (2, 1))
    for markers in (cells, facets):
        markers.array()[:] = random.integers(0, 3, markers.size())
    dx, ds = dl.dx(subdomain_data=cells), dl.ds(subdomain_data=facets)
    m, v = dl.Function(space), dl.TestFunction(space)
    m.vector().set_local(random.normal(size=space.dim()))
    form = m * v * dx + 3 * v * dx(1) + m * m * v * ds(2) + v * ds(0)
    found = Assembly(mesh).loop(FrozenForm(form, mesh))()
    assert np.allclose(found, dl.assemble(form).get_local(), rtol=1e-13)


@pytest.mark.parametrize("weights", [(0, 1, 2, 0), (1e-40, 1, 2, 1e-40), (1, 0.5, 0, 1)])
def test_a_matrix_unlike_the_analysed_one_is_still_solved(weights):
    """Entries that were zero are not any more, and the pivots may be zero or tiny."""
    mesh = dl.UnitIntervalMesh(5)
    space, coupling = dl.VectorFunctionSpace(mesh, "P", 1, dim=2), dl.Constant(np.eye(2))
    bilinear = dl.dot(coupling * dl.TrialFunction(space), dl.TestFunction(space)) * dl.dx
    no_walls = np.zeros(0, int)
    solver = system.linear_system(FrozenForm(bilinear, mesh), Assembly(mesh), no_walls, 2, False)
    coupling.assign(dl.Constant(np.reshape(weights, (2, 2))))
    solver.assemble(FrozenForm(bilinear, mesh))
    matrix, load = scipy_matrix(dl.assemble(bilinear)), np.cos(np.arange(12.0))
    assert np.allclose(matrix @ solver.solve(load), load, atol=1e-12)
    assert np.allclose(matrix.T @ solver.solve(load, transpose=True), load, atol=1e-12)


@pytest.mark.parametrize(
    ("build", "method"), [(models.cube, "conjugate gradients"), (models.advection, "GMRES")]
)
def test_krylov_solves_of_large_systems_agree_with_the_factor(build, method, monkeypatch):
    direct = as_problem(build())
    monkeypatch.setattr(system, "_KRYLOV_SOLVE", 0.0)
    krylov = as_problem(build())
    assert method in krylov.description
    points = 3 * direct.prior.draw([np.random.default_rng(i) for i in range(3)])
    assert np.allclose(krylov.evaluate(points)[1], direct.evaluate(points)[1], 1e-8, 1e-10)
    assert np.allclose(
        krylov.curvature(points[0], points),
        direct.curvature(points[0], points),
    )


def test_a_matrix_with_more_entries_than_32_bits_can_number_is_assembled():
    model = elliptic.build(220)
    heads = model.predict(model.prior.mean)
    assert heads == pytest.approx(model.points[:, 1], abs=1e-9)
