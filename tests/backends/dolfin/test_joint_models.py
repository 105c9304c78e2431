"""Several hIPPYlib models on one parameter, against the sum of their own costs and gradients."""

import dolfin as dl
import hippylib as hp
import level_models
import models
import numpy as np
import pytest
import wrapped_kinds
from support import SCRIPTS, errors, finest_level, run, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.pde.accelerated import lanes, system
from hippylib_psvgd.model.forward import CannotCoarsen
from hippylib_psvgd.model.transfer import nearest_entries


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    level_models.coarsen_small_meshes(monkeypatch.setattr)
    monkeypatch.setattr(lanes, "_FEWEST_CELLS", 0)


@pytest.fixture
def factorisations(monkeypatch):
    counts = []
    for kind in (system.SerialSystem, system.LaneSystem):

        def counted(self, form, usual=kind.assemble):
            counts.append(type(self))
            usual(self, form)

        monkeypatch.setattr(kind, "assemble", counted)
    return counts


def draws(problem, n):
    return problem.prior.mean + problem.prior.draw([np.random.default_rng(i) for i in range(n)])


def assert_is_the_sum(problem, parts):
    points = draws(problem, 9)
    own = [as_problem(each, accelerate=False) for each in parts]
    expected = [sum(each) for each in zip(*(one.evaluate(points) for one in own), strict=True)]
    for found, total in zip(problem.evaluate(points), expected, strict=True):
        assert found == pytest.approx(total, abs=1e-8 * np.abs(total).max())
    actions = sum(one.curvature(points[0], points[1:3]) for one in own)
    assert problem.curvature(points[0], points[1:3]) == pytest.approx(actions, rel=1e-6)


def test_pumping_tests_take_one_factor_for_each_parameter(factorisations):
    parts = level_models.pumping_tests(16)
    fine = as_problem(psvgd.joint(*parts))
    assert fine.description.startswith("3 experiments, 2 with an earlier one's factor: tuned")
    assert_is_the_sum(fine, parts)
    for problem in (fine, finest_level(fine)):
        random, shape = (
            np.random.default_rng(0),
            (problem.forward.width + 1, problem.space.dimension),
        )
        for ask in (problem.evaluate, problem.residuals):
            factorisations.clear()
            ask(random.normal(size=shape))
            assert factorisations == [system.LaneSystem, system.SerialSystem]


def test_entries_that_cancel_only_to_rounding_do_not_cost_the_lanes(factorisations):
    level = finest_level(as_problem(level_models.cube(24)))
    factorisations.clear()
    level.evaluate(np.random.default_rng(0).normal(size=(level.forward.width, 7**3)))
    assert factorisations == [system.LaneSystem]


def test_stock_problems_inside_a_problem_of_the_users_take_one_factor_too(factorisations):
    parts = level_models.pumping_tests(8, space=models.space(models.square(cells=8)))
    misfit = hp.MultiStateMisfit([each.misfit for each in parts])
    campaign = wrapped_kinds._Campaign([each.problem for each in parts])
    fine = as_problem(hp.Model(campaign, parts[0].prior, misfit))
    joint = as_problem(psvgd.joint(*parts))
    for found, expected in ((fine, joint), map(finest_level, (fine, joint))):
        point = np.random.default_rng(0).normal(size=(1, found.space.dimension))
        factorisations.clear()
        gradients = found.evaluate(point)[1]
        assert len(factorisations) == 1
        assert gradients == pytest.approx(expected.evaluate(point)[1])


def test_matrices_that_differ_in_a_constant_a_wall_or_a_marker_are_not_shared():
    def build(threshold=50.0, side=1, zone=0):
        zones = dl.MeshFunction("size_t", mesh, 2, 0)
        zones.array()[zone] = 1
        leak, dx = dl.Constant(threshold), dl.dx(subdomain_data=zones)

        def form(u, m, p):
            return models.darcy(u, m, p) + dl.conditional(m > leak, 2.0, 1.0) * u * p * dx(1)

        wall = dl.DirichletBC(space, 0.0, lambda x: x[side] < 1e-9)
        problem = hp.PDEVariationalProblem([space] * 3, form, wall, wall, True)
        return level_models.observed(problem, prior)

    space = models.space(mesh := models.square())
    prior = models.narrow_prior(space)
    parts = [build(), build(threshold=60.0), build(side=0), build(zone=20), build()]
    problem = as_problem(psvgd.joint(*parts))
    assert problem.description.startswith("5 experiments, 1 with an earlier")
    assert_is_the_sum(problem, parts)


def test_a_level_is_the_joint_model_on_the_nested_mesh():
    level = finest_level(as_problem(psvgd.joint(*level_models.pumping_tests(16))))
    by_hand = as_problem(psvgd.joint(*level_models.pumping_tests(8)), accelerate=False)
    points, order = draws(by_hand, 3), nearest_entries(by_hand.space, level.space)
    assert level.residuals(points[:, order]) == pytest.approx(by_hand.residuals(points), rel=1e-6)
    weights = np.random.default_rng(0).normal(size=(2, 36))
    expected = by_hand.pull_back(points[0], weights)[:, order]
    assert level.pull_back(points[0, order], weights) == pytest.approx(expected, rel=1e-6)


def test_experiments_whose_thinned_meshes_differ_have_levels_in_common():
    first, second = level_models.pumping_tests(12)[:2]
    for name, value in (("bc", 1.0), ("bc0", 0.0)):
        wall = dl.DirichletBC(second.prior.Vh, value, lambda x: x[1] < 1e-9 and x[0] < 0.6)
        setattr(second.problem, name, [wall])
    *alone, level = map(finest_level, map(as_problem, (first, second, psvgd.joint(first, second))))
    assert alone[0].space.dimension != alone[1].space.dimension
    *expected, found = (
        each.residuals(each.space.places().coordinates[None, :, 0]) for each in (*alone, level)
    )
    assert found == pytest.approx(np.hstack(expected))
    point, step = level.space.places().coordinates.T
    values, gradients = level.evaluate(point + np.outer([0, 1e-5, -1e-5], step))
    assert gradients[0] @ step == pytest.approx((values[1] - values[2]) / 2e-5, rel=1e-4)


def test_an_array_model_sees_the_entries_in_dolfins_order():
    def third_entry(m):
        return m[2:3], lambda weights: weights * (np.arange(81) == 2)

    model = level_models.pumping_tests(8)[0]
    core = psvgd.forward_model(third_entry, psvgd.GaussianPrior(np.zeros(81), 1.0), [0.3], 1e-4)
    result = sample(psvgd.joint(model, core), method="laplace", max_evaluations=300)
    assert result.mean[2] == pytest.approx(0.3, abs=1e-3)
    with pytest.raises(CannotCoarsen, match="experiment 1 has none"):
        as_problem(psvgd.joint(model, core)).forward.coarse_levels()


def test_the_audit_covers_a_later_experiment(tmp_path):
    def both(extra):
        return models.with_data_far_out(lambda m: 0.0), models.with_data_far_out(extra)

    model = psvgd.joint(*both(lambda m: 20.0 * (m.max() > 1)))
    options, path = {"method": "laplace", "max_evaluations": 100}, tmp_path / "run.ckpt"
    expected = sample(psvgd.joint(*both(lambda m: 20.0)), **options)
    for result in [sample(model, checkpoint=path, **options) for _ in range(2)]:
        assert any("began again" in text for text in result.warnings)
        assert "tuned solves" not in result.summary()["path"]
        assert max(errors(result, expected.mean.get_local(), expected.variance.get_local())) < 0.02


def test_a_qoi_reads_the_first_experiment_and_the_result_loads(tmp_path):
    class Total(hp.Qoi):
        def eval(self, x):
            return x[hp.STATE].sum()

    def total(m):
        x = [parts[0].generate_vector(hp.STATE), m, None]
        parts[0].solveFwd(x[hp.STATE], x)
        return Total().eval(x)

    parts = level_models.pumping_tests(4)
    result = sample(psvgd.joint(*parts), method="transport", n_particles=8, max_evaluations=60)
    assert result.expectation(Total()).values == pytest.approx(result.expectation(total).values)
    assert isinstance(result.to_gaussian(), hp.GaussianLRPosterior)
    result.save(path := tmp_path / "result.h5")
    assert psvgd.load(path, psvgd.joint(*parts)).mean[:] == pytest.approx(result.mean[:])
    with pytest.raises(psvgd.InputError, match="likelihood"):
        psvgd.load(path, psvgd.joint(*parts[:2]))


def test_a_point_reads_the_first_experiment_with_or_without_a_gradient():
    parts, point = level_models.pumping_tests(4), level_models.WELLS[0, :2]
    problem = as_problem(psvgd.joint(*parts))
    expected = problem.forward.predict(points := draws(problem, 3))
    assert problem.forward.at_points(point[None]).predict(points) == pytest.approx(expected[:, :1])
    forward, place = problem.forward.also_predicting(point)
    assert forward.predict(points) == pytest.approx(np.insert(expected, place, expected[:, 0], 1))
    assert problem.forward.predict(points) == pytest.approx(expected)


def test_a_parameter_on_another_mesh_is_refused():
    mesh = models.square()
    mesh.coordinates()[:] *= 2
    with pytest.raises(psvgd.InputError, match="experiment 1 lies on another mesh"):
        sample(psvgd.joint(models.plain(), models.plain(mesh)))


def test_processes_that_share_a_mesh_share_the_factor_and_have_levels_with_any_misfit():
    run(SCRIPTS / "shared_experiments.py", ranks=2)
