"""`sample` makes its own coarse levels, and all that it returns is the fine model's."""

import dataclasses
import gc
import lzma
import weakref

import level_models
import numpy as np
import pytest
import wrapped_kinds
from scipy import stats
from support import ROOT, SCRIPTS, errors, run, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.fem import StudentMisfit
from hippylib_psvgd.inference import multilevel
from hippylib_psvgd.inference.estimate.factored import Factored, dense
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.inference.reduce import levels as reduce_levels
from hippylib_psvgd.inference.reduce.levels import Multilevel
from hippylib_psvgd.model.surrogate import Correction
from hippylib_psvgd.problems import elliptic, linear
from hippylib_psvgd.storage import checkpoint
from hippylib_psvgd.storage.layouts import FORMAT_VERSION

SWEEPS = "coarse warm-up", "coarse sampling"


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    level_models.coarsen_small_meshes(monkeypatch.setattr)


def unpack(name, path):
    path.write_bytes(lzma.decompress((ROOT / "tests/released" / name).read_bytes()))
    return path


def misses(result, other):
    """Return the root mean squares of the two results' differences, in their errors."""
    names = ("mean", "mean_error"), ("variance", "variance_error")
    pairs = (
        [getattr(each._record, name) for each in (result, other) for name in pair] for pair in names
    )
    return [np.linalg.norm(a - b) / np.linalg.norm(np.hypot(x, y)) for a, x, b, y in pairs]


def test_a_loop_of_runs_does_not_pile_up_their_levels():
    model = linear.build(16, dimension=2)
    gc.disable()
    try:
        result = sample(model, tolerance=0.1)
        assert len(result.summary()["levels"]) > 1
        basis = weakref.ref(result._record.draw_offsets.basis)
        del result
        sample(model, tolerance=0.1)
        assert basis() is None
    finally:
        gc.enable()


def test_the_functionals_hold_all_that_a_stand_in_sees_and_fields_follow_the_prior():
    fine, random = Posterior(as_problem(level_models.layered(16)), None), np.random.default_rng(0)
    levels = Multilevel(fine, fine.problem.forward.coarse_levels())
    anchor, tilt, *slopes = random.normal(size=(14, 289)) / 30
    correction = Correction(anchor, np.ones(12), np.eye(12), np.array(slopes), 0.5, tilt)
    space = levels.chains(0, correction, reduced=True)
    assert space.posterior.grid.dimension == 25 + 13
    points = space.posterior.draw(4000, "test")
    fields = space.fields(points, "test fields")
    assert space.project(fields) == pytest.approx(points, abs=1e-8)
    assert fields.var(axis=0) == pytest.approx(fine.prior_variance[0], rel=0.1)
    reduced, whole = (
        space.posterior.evaluate(points[:4]),
        levels.surrogate(0, correction).evaluate(fields[:4]),
    )
    assert reduced.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-9)
    assert space.lift(reduced.preconditioned) == pytest.approx(whole.preconditioned, abs=1e-6)


def test_a_linear_problem_gets_its_closed_form():
    model = linear.build(24, dimension=2)
    result = sample(model)
    assert result.converged
    assert result.summary()["levels"][0] < 200
    assert max(errors(result, *linear.exact_posterior(model))) < 0.015


@pytest.fixture(scope="module")
def both():
    model = elliptic.build(24, points=elliptic.grid_points(4, 2), noise=0.03)
    with pytest.MonkeyPatch.context() as patch:
        level_models.coarsen_small_meshes(patch.setattr)
        return sample(model, tolerance=0.02), sample(model, coarse=False, tolerance=0.01, seed=1)


def test_three_levels_give_the_answer_of_one_for_few_fine_solves(both):
    result, alone = both
    assert result.converged
    assert result.summary()["levels"] == [49, 169, 625]
    assert "on 49 and 169 parameters" in str(result)
    assert alone.summary()["levels"] == [625]
    assert result.n_evaluations < alone.n_evaluations / 10
    assert max(misses(result, alone)) < 2.5


def test_all_else_that_a_result_hands_out_is_the_fine_models(both):
    result, alone = both
    deviation = np.sqrt(alone.variance[:])
    assert np.abs((result.map_point - alone.map_point)[:] / deviation).max() < 0.1
    gap = (result.quantile(0.9) - alone.quantile(0.9))[:] / deviation
    assert np.sqrt(np.mean(gap**2)) < 0.1
    ours, theirs = result.log_evidence(), alone.log_evidence()
    assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.error, theirs.error)

    def roughness(m):
        """No coarse mesh holds the fourth differences along a row."""
        return np.sum(np.diff(m[:][result._record.dofs].reshape(25, 25), 4) ** 2)

    ours, theirs = (each.expectation(roughness) for each in both)
    assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.error, theirs.error) < 0.1 * ours.mean
    exported = result.to_arviz([7]).posterior["parameter"].values
    assert np.sort(exported.ravel()) == pytest.approx(
        np.sort(result.expectation(lambda m: m[7]).values)
    )


def test_all_the_draws_are_kept_short_and_handed_out(both, tmp_path):
    result, alone = both
    record, n_weighed = result._record, np.count_nonzero(result._record.draw_corrections)
    values = result.expectation(lambda m: m[300]).values
    assert len(np.unique(values)) > 0.8 * len(values) > n_weighed
    assert stats.ks_2samp(values, alone.expectation(lambda m: m[300]).values).pvalue > 1e-3
    assert len({each[300] for each in result.draws(200)}) > 190

    result.save(tmp_path / "result.h5")
    loaded = psvgd.load(tmp_path / "result.h5")
    assert isinstance(loaded._record.draw_offsets, Factored)
    assert np.array_equal(loaded.draws(50), [each[:] for each in result.draws(50)])
    fields = {name: dense(getattr(record, name)) for name in ("draw_offsets", "draw_residuals")}
    short, loaded._record = loaded.quantile(0.1), dataclasses.replace(record, **fields)
    assert short == pytest.approx(loaded.quantile(0.1), abs=1e-4)


def test_a_level_with_too_many_parameters_samples_in_a_coarser_ones_functionals(monkeypatch):
    model, options = elliptic.build(24, noise=0.01), {"tolerance": 0.05}
    whole = sample(model, **options)
    monkeypatch.setattr(reduce_levels, "MOST_FUNCTIONALS", 100)
    result = sample(model, seed=1, **options)
    assert result.converged
    assert result.summary()["levels"] == whole.summary()["levels"] == [169, 625]
    assert result.history[0]["sampled_dimension"] < 169
    assert max(misses(result, whole)) < 2.5


def robust():
    model = level_models.layered(16, noise=0.1)
    model.misfit = StudentMisfit(model.misfit.B, model.misfit.d, model.misfit.noise_variance)
    return model


def two_surveys():
    model = level_models.evolving(16)
    for part, variance in zip(model.misfit.misfits, (0.02, 0.1), strict=True):
        part.noise_variance = variance
    return model


def many_wells():
    return elliptic.build(16, points=elliptic.grid_points(7, 2), noise=0.05)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (robust, {}),
        (lambda: wrapped_kinds.several_problems(16), {"tolerance": 0.07}),
        (lambda: psvgd.bounded(level_models.layered(16), -0.5, 1.0), {}),
        (lambda: level_models.in_fluxes(16), {}),
        (many_wells, {"noise": "unknown"}),
        (two_surveys, {"noise": [stats.lognorm(0.5), stats.lognorm(0.5)]}),
        (many_wells, {"prior_scale": stats.lognorm(0.3), "tolerance": 0.07}),
        (many_wells, {"correlation_length": stats.lognorm(0.3), "tolerance": 0.07}),
        (many_wells, {"quantities": {"entry": lambda m: m[100]}}),
        (many_wells, {"method": "dili"}),
    ],
)
def test_levels_combine_with_other_options(build, options):
    model, options = build(), {"tolerance": 0.04} | options
    result, alone = sample(model, **options), sample(model, coarse=False, seed=1, **options)
    assert result.converged
    assert len(result.summary()["levels"]) > 1
    assert max(misses(result, alone)) < 3
    for name, ours in (result.hyperparameters | result.quantities).items():
        theirs = (alone.hyperparameters | alone.quantities)[name]
        assert abs(ours.mean - theirs.mean) < 4 * np.hypot(ours.error, theirs.error)


def test_a_list_of_noise_factors_keeps_to_its_budget_and_its_draws_are_handed_out():
    options = {"noise": [stats.lognorm(0.5), None], "tolerance": 0.04}
    assert sample(two_surveys(), max_evaluations=2000, **options).summary()["levels"] == [289]
    result = sample(two_surveys(), max_evaluations=5000, **options)
    assert len(result.summary()["levels"]) > 1
    assert result.converged
    assert result.n_evaluations < 2000
    factor, exported = result.hyperparameters["noise[0]"], result.to_arviz().posterior["noise[0]"]
    assert np.sort(np.ravel(exported)) == pytest.approx(np.sort(factor.values))
    assert abs(factor.values.mean() - factor.mean) < 0.3 * factor.variance**0.5
    assert factor.quantile(0.1) < factor.mean < factor.quantile(0.9)


def test_a_level_that_is_too_coarse_is_passed_over_before_it_samples():
    result = sample(elliptic.build(24, noise=0.01), tolerance=0.05)
    assert result.converged
    assert result.summary()["levels"] == [169, 625]
    assert not result.warnings


def test_a_level_that_turns_out_poor_gives_way_to_the_next(monkeypatch):
    fit = multilevel.fit_correction
    monkeypatch.setattr(multilevel, "fit_correction", lambda *given: (fit(*given)[0], 0.0))
    result = sample(elliptic.build(24, noise=0.01), tolerance=0.05)
    assert result.converged
    assert result.summary()["levels"] == [169, 625]
    assert "A coarse level was set aside" in result.warnings[0]


def test_a_small_budget_stays_on_one_level_and_its_checkpoint_resumes_there(tmp_path):
    model, options = many_wells(), {"checkpoint": tmp_path / "run.ckpt", "tolerance": 0.05}
    assert not sample(model, max_evaluations=500, coarse=False, **options).converged
    assert sample(model, **options).n_coarse_evaluations == 0
    assert sample(model, max_evaluations=500).n_coarse_evaluations == 0


def test_every_phase_resumes_and_so_does_a_released_checkpoint(tmp_path, monkeypatch):
    model, write, copies = level_models.layered(16), checkpoint.write_run, {}

    def keep_the_first_of_each_phase(path, run, grid):
        if (phase := run.history[-1]["phase"] if run.history else "") not in copies:
            write(copies.setdefault(phase, tmp_path / f"{len(copies)}.ckpt"), run, grid)

    options = {"tolerance": 0.05, "monitor": lambda m: m[0]}
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_run", keep_the_first_of_each_phase)
        whole = sample(model, checkpoint=tmp_path / "none", checkpoint_interval=0, **options)
    assert {"coarse correction", "coarse sampling", "weighing"} < copies.keys()
    for path in copies.values():
        resumed = sample(model, checkpoint=path, **options)
        assert resumed.variance[:] == pytest.approx(whole.variance[:], rel=1e-6)
        assert resumed.n_evaluations == whole.n_evaluations
    for version in range(4, FORMAT_VERSION + 1):
        unpack(f"v{version}-levels.ckpt.xz", path)
        resumed = sample(model, checkpoint=path, **options)
        assert resumed.converged
        assert [row["phase"] for row in resumed.history].count("coarse correction") == 1
        assert max(misses(resumed, whole)) < 3
    stored = psvgd.load(unpack("v6-levels.h5.xz", tmp_path / "stored.h5"))
    assert max(misses(stored, whole)) < 3
    assert np.var(stored.draws(200), axis=0) == pytest.approx(stored.variance, rel=0.5)
    with pytest.raises(psvgd.InputError, match="coarse levels was automatic"):
        sample(model, checkpoint=path, coarse=False, **options)


@pytest.mark.parametrize(
    ("name", "value", "n_beginnings"), [("_OVERHEAD", 1e3, 1), ("_FEWEST_VERTICES", 50, 2)]
)
def test_a_released_checkpoint_resumes_where_levels_are_now_chosen_otherwise(
    name, value, n_beginnings, tmp_path, monkeypatch
):
    monkeypatch.setattr(level_models.coarsening, name, value)
    model, path = level_models.layered(16), unpack("v5-levels.ckpt.xz", tmp_path / "run.ckpt")
    resumed, new = sample(model, tolerance=0.05, checkpoint=path), sample(model, tolerance=0.05)
    assert resumed.converged
    assert resumed.summary()["levels"] != new.summary()["levels"] or n_beginnings == 2
    assert [row["phase"] for row in resumed.history].count("coarse correction") == n_beginnings
    assert max(misses(resumed, new)) < 3


def test_any_grid_of_processes_gives_one_answer(tmp_path):
    found = []
    for name, (ranks, per_mesh, saved) in enumerate(
        [(None, 1, 0), (2, 1, 1), (2, 2, 2), (3, 1, 1)]
    ):
        paths = tmp_path / f"{name}.h5", tmp_path / f"{saved}.ckpt"
        run(SCRIPTS / "own_levels.py", "layered", per_mesh, *paths, ranks=ranks)
        found.append(psvgd.load(paths[0]))
        assert found[-1].summary()["levels"] == [25, 81, 289]
        assert found[-1]._record.variance == pytest.approx(found[0]._record.variance, rel=1e-3)
    alone, apart = (each.summary() for each in found[:2])
    assert apart["n_coarse_evaluations"] == alone["n_coarse_evaluations"]
    sweeps = [row for row in found[1].history if row["phase"] in SWEEPS and "acceptance" in row]
    assert apart["traffic"]["sweeps apart"] == len(sweeps)


def test_fluxes_carry_over_from_a_mesh_that_processes_share(tmp_path):
    found = []
    for ranks in (1, 2):
        paths = tmp_path / f"{ranks}.h5", tmp_path / f"{ranks}.ckpt"
        run(SCRIPTS / "own_levels.py", "in_fluxes", ranks, *paths, ranks=ranks)
        found.append(psvgd.load(paths[0]))
    assert found[1].summary()["levels"] == found[0].summary()["levels"] != [289]
    assert found[1]._record.variance == pytest.approx(found[0]._record.variance, rel=1e-3)


def test_a_level_that_cannot_be_built_stops_no_run():
    """dolfin forgets a periodic boundary that the script has not kept."""
    model = level_models.periodic(12, level_models.Wrap())
    result = sample(model, tolerance=0.1)
    assert result.converged
    assert "making one raised RuntimeError: Unable to check whether" in result.warnings[0]
