"""The parts of the FEniCSx back end that need no hIPPYlibX, against dolfinx and dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
import support
from fenicsx_support import (
    FACTOR_PRIOR,
    assert_is_near,
    assert_within_errors,
    dense,
    distance,
    over_the_factor,
    run,
)

# isort: split
import basix.ufl
import ufl
from dolfinx import fem, mesh
from fenicsx_plain_model import PlainModel, darcy, solved_by_dolfinx
from mpi4py import MPI
from scipy import stats
from scipy.spatial import cKDTree

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends.dolfinx.accelerated.assembly import Assembly
from hippylib_psvgd.backends.dolfinx.accelerated.equations import Equations
from hippylib_psvgd.backends.dolfinx.accelerated.forms import FrozenForm
from hippylib_psvgd.backends.dolfinx.coarse.meshes import whole_mesh
from hippylib_psvgd.backends.dolfinx.coarse.move import Move
from hippylib_psvgd.backends.dolfinx.dofs import located
from hippylib_psvgd.backends.pde.accelerated import assembly, lanes
from hippylib_psvgd.backends.pde.accelerated.batches import Batches
from hippylib_psvgd.backends.pde.accelerated.matrices import SerialMatrix
from hippylib_psvgd.backends.pde.accelerated.solver import Solver

SELF = MPI.COMM_SELF
MESHES = {
    "interval": lambda: mesh.create_unit_interval(SELF, 11),
    "triangle": lambda: mesh.create_unit_square(SELF, 5, 3),
    "quadrilateral": lambda: mesh.create_unit_square(SELF, 3, 3, mesh.CellType.quadrilateral),
    "tetrahedron": lambda: mesh.create_unit_cube(SELF, 2, 2, 1),
}


def random_function(space, seed=0):
    function = fem.Function(space)
    function.x.array[:] = np.random.default_rng(seed).uniform(0.5, 1.5, len(function.x.array))
    return function


def random_tags(domain, dimension):
    domain.topology.create_entities(dimension)
    count = domain.topology.index_map(dimension).size_local
    values = np.random.default_rng(1).integers(0, 3, count, np.int32)
    return mesh.meshtags(domain, dimension, np.arange(count, dtype=np.int32), values)


@pytest.mark.parametrize(
    ("cell", "wide"), [*((each, False) for each in MESHES), ("triangle", True)]
)
def test_marked_cells_and_facets_are_assembled_as_dolfinx_does(cell, wide, monkeypatch):
    monkeypatch.setattr(assembly, "_WIDE_FROM", 0 if wide else np.inf)
    domain = MESHES[cell]()
    domain.geometry.x[:] += 0.1 * domain.geometry.x**2
    dx = ufl.dx(domain, subdomain_data=random_tags(domain, domain.topology.dim), degree=3)
    ds = ufl.ds(domain, subdomain_data=random_tags(domain, domain.topology.dim - 1), degree=3)
    vectors = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    m, w = random_function(fem.functionspace(domain, ("Lagrange", 1))), random_function(vectors)
    u, v = ufl.TrialFunction(vectors), ufl.TestFunction(vectors)
    scale, mixing = fem.Constant(domain, 3.0), fem.Constant(domain, [[1.0, 2.0], [3.0, 5.0]])
    form = ufl.exp(m) * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx + m * u[0] * v[1] * ds
    form += ufl.dot(mixing * u, v) * abs(w[1]) ** 1.5 * dx(1) + scale * w[0] * u[1] * v[1] * ds(2)
    loops, matrix = Assembly(domain), FrozenForm(form, domain)
    found = SerialMatrix(matrix, loops).csr
    loop = loops.loop(matrix, found)
    found.data = loop()
    assert loop.wide == wide
    assert distance(found.toarray(), dense(form)) < 1e-14
    assert distance(loops.loop(matrix.action(w))(), dense(form) @ w.x.array) < 1e-13


def test_a_kernel_that_branches_is_run_one_cell_at_a_time(monkeypatch):
    monkeypatch.setattr(assembly, "_WIDE_FROM", 0)
    space = fem.functionspace(MESHES["triangle"](), ("Lagrange", 1))
    m = random_function(space)
    form = ufl.conditional(m > 1, m, -m) * ufl.TestFunction(space) * ufl.dx
    loop = Assembly(space.mesh).loop(FrozenForm(form, space.mesh))
    assert not loop.wide
    assert distance(loop(), fem.assemble_vector(fem.form(form)).array) < 1e-14


def test_newtons_method_finds_a_known_solution_and_its_gradient():
    """u = x solves -(m (1 + u²) u')' = -2x where m = 1."""
    space = fem.functionspace(MESHES["interval"](), ("Lagrange", 1))
    (x,), exact = ufl.SpatialCoordinate(space.mesh), fem.Function(space)
    exact.interpolate(lambda x: x[0])
    ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))

    def form(u, m, p):
        return (m * (1 + u**2) * u.dx(0) * p.dx(0) + 2 * x * p) * ufl.dx

    walls = [fem.dirichletbc(exact, ends)]
    problem = SimpleNamespace(Vh=[space] * 3, varf_handler=form, bc=walls, is_fwd_linear=False)
    solver, ones = Solver(Equations(problem)), np.ones(12)
    assert solver.forward(ones)[0] == pytest.approx(exact.x.array, abs=1e-9)
    gradient, step = solver.gradient(np.ones((1, 12))), 1e-4 * np.cos(np.arange(12))
    change = (solver.forward(ones + step).sum() - solver.forward(ones - step).sum()) / 2
    assert gradient @ step == pytest.approx(change, rel=1e-5)


@pytest.mark.parametrize("kind", ["quadratic", "vector", "discontinuous", "mixed"])
def test_entries_are_placed_where_dolfinx_interpolates_and_numbered_once(kind):
    scalar = basix.ufl.element("Lagrange", "triangle", 2)
    vector = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    element = {
        "quadratic": scalar,
        "vector": vector,
        "discontinuous": basix.ufl.element("DG", "triangle", 1),
        "mixed": basix.ufl.mixed_element([vector, scalar]),
    }[kind]
    field = fem.Function(fem.functionspace(MESHES["triangle"](), element))
    leaves = {"vector": [field.sub(0), field.sub(1)] if kind == "vector" else None}.get(kind)
    if kind == "mixed":
        leaves = [field.sub(0).sub(0), field.sub(0).sub(1), field.sub(1)]
    for number, leaf in enumerate(leaves or [field]):
        leaf.interpolate(lambda x, number=number: x[0] + 10 * x[1] + 100 * number)
    places, components, keys = located(field.function_space)
    assert places @ [1, 10] + 100 * components == pytest.approx(field.x.array, abs=1e-4)
    assert len(np.unique(np.column_stack([places, components]), axis=0)) == len(places)
    assert len(np.unique(keys, axis=0)) == len(places)


def test_a_model_that_only_behaves_as_hippylibxs_gets_its_exact_posterior(tmp_path):
    model = PlainModel()
    result = support.sample(model, tolerance=0.05)
    assert result.converged
    assert_within_errors(result, *model.exact_posterior())
    result.save(tmp_path / "result.h5")
    assert np.array_equal(psvgd.load(tmp_path / "result.h5", model).mean.array, result.mean.array)
    assert np.array_equal(psvgd.load(tmp_path / "result.h5").mean, result.mean.array)


def test_a_parameter_on_a_submesh_takes_a_coarse_model():
    model = PlainModel(cells=24)
    result = support.sample(model, coarse=PlainModel(cells=16), tolerance=0.05)
    assert result.converged
    assert result.n_coarse_evaluations > 0
    assert_within_errors(result, *model.exact_posterior())


def test_a_joint_model_takes_a_coarse_one_with_an_unknown_prior_scale_and_a_quantity():
    model, coarse = PlainModel(cells=24), PlainModel(cells=16)
    result = support.sample(
        psvgd.joint(model, model),
        coarse=psvgd.joint(coarse, coarse),
        prior_scale=FACTOR_PRIOR,
        quantities={"first": lambda m: m.array[0]},
        tolerance=0.05,
    )
    assert result.converged
    assert result.summary()["weight_variance"] is not None
    mean, variance, scale = over_the_factor(lambda each: model.given(each, noise=0.5**0.5))
    assert_within_errors(result, mean, variance)
    assert_is_near(result.hyperparameters["prior_scale"], scale)
    assert_is_near(result.quantities["first"], mean[0])


def test_robust_readings_of_one_entry_join_it_with_a_noise_of_their_own():
    def third_entry(m):
        return np.full(12, m[2]), lambda weights: weights.sum() * (np.arange(16) == 2)

    model, data = PlainModel(), np.append(np.linspace(0.2, 0.8, 11), 9.0)
    cores = psvgd.forward_model(third_entry, psvgd.GaussianPrior(np.zeros(16), 1.0), data, 0.3)
    joint = psvgd.joint(model, psvgd.robust(cores))
    options = {"noise": [None, FACTOR_PRIOR], "quantities": {"third": lambda m: m.array[2]}}
    result = support.sample(joint, tolerance=0.05, **options)
    line, (mean, variance) = np.linspace(-1, 2, 301), model.exact_posterior()

    def given(factor):
        masses = stats.t(4, line[:, None], 0.3 * factor).pdf(data).prod(axis=1)
        masses *= stats.norm(mean[2], variance[2] ** 0.5).pdf(line)
        return np.average(line, weights=masses), 0.0, np.log(masses.sum())

    third, _, noise = over_the_factor(given)
    assert result.converged
    assert_is_near(result.quantities["third"], third)
    assert_is_near(result.hyperparameters["noise[1]"], noise)


def test_a_solver_moved_to_a_thinned_mesh_and_in_lanes_solves_that_meshs_problem(monkeypatch):
    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)
    fine, nested = darcy(16), darcy(8)
    space = fine.Vh[0]
    move = Move(space, whole_mesh(space.mesh, np.zeros((0, 2)), []).thinned())
    batches = Batches(Solver(Equations(fine).moved(move)))
    assert batches.width > 1
    places = located(move.space(space))[0]
    order = cKDTree(places).query(located(nested.Vh[0])[0])[1]
    parameters = np.outer([0.0, 0.5, -1.0], places @ [1, -2])
    for parameter, state in zip(parameters, batches.predict(parameters), strict=True):
        assert distance(state[order], solved_by_dolfinx(nested, parameter[order])) < 1e-10


def test_a_solver_on_a_shared_mesh_gives_dolfinxs_solution():
    script = """
from mpi4py import MPI
from fenicsx_plain_model import darcy, solved_by_dolfinx
from hippylib_psvgd.backends.dolfinx.accelerated.equations import Equations
from hippylib_psvgd.backends.dolfinx.dofs import located
from hippylib_psvgd.backends.pde.accelerated.solver import Solver
problem = darcy(8, MPI.COMM_WORLD)
parameter = located(problem.Vh[1])[0] @ [1, -2]
gap = Solver(Equations(problem)).forward(parameter)[0] - solved_by_dolfinx(problem, parameter)
print(f"agrees: {abs(gap).max() < 1e-10 and len(gap) < 81}")
"""
    assert run("-c", script, ranks=2).count("agrees: True") == 2


def test_it_needs_neither_hippylibx_nor_legacy_fenics():
    script = support.without("hippylibX").replace("'ufl',", "").replace(", 'ufl'}", "}")
    script += "import fenicsx_plain_model as m, hippylib_psvgd as psvgd\n"
    script += "print(psvgd.sample(m.PlainModel(), method='laplace').converged)"
    assert run("-c", script).split()[-1] == "True"


def test_single_precision_is_refused():
    with pytest.raises(psvgd.InputError, match="real double precision.*float32"):
        support.sample(PlainModel(np.float32))
