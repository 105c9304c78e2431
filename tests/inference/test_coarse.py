"""A coarse model does the sampling, and the answer is the fine model's."""

import dataclasses

import dolfin as dl
import hippylib as hp
import models
import numpy as np
import pytest
import user_models
from support import SCRIPTS, Separable, errors, run, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.inference.reduce import anchoring
from hippylib_psvgd.inference.weigh import shares
from hippylib_psvgd.model.transfer import Restriction
from hippylib_psvgd.problems import elliptic, linear
from hippylib_psvgd.storage import checkpoint

FINE = Separable(skewed, informed=2, size=4)


def wider(factor):
    return Separable(lambda x: [part / factor for part in skewed(x)], informed=2, size=4)


def on_meshes(build, *cells):
    fine = build(cells[0])
    data = {"points": fine.points, "values": fine.values, "noise": fine.noise}
    return fine, *(build(each, **data) for each in cells[1:])


def test_moments_functions_and_evidence_are_the_fine_models():
    coarse = wider(1.35)
    assert coarse.variance[0] > 1.1 * FINE.variance[0]
    result = sample(
        FINE.model, coarse=coarse.model, tolerance=0.02, quantities={"x": lambda x: x[0]}
    )
    assert result.converged
    assert result.summary()["weight_variance"] > 0.01
    assert abs(result.variance[0] - FINE.variance[0]) < 4 * result.variance_error[0] < 0.06
    for found in (result.expectation(lambda x: x[0]), result.quantities["x"]):
        assert abs(found.mean - FINE.mean[0]) < 4 * found.error < 0.1
    alone, evidence = sample(FINE.model).log_evidence(0.01), result.log_evidence(0.02)
    assert abs(evidence.mean - alone.mean) < 4 * np.hypot(evidence.error, alone.error)


@pytest.fixture(scope="module")
def many_seeds():
    coarse = wider(1.35).model
    results = [sample(FINE.model, coarse=coarse, tolerance=0.04, seed=seed) for seed in range(22)]
    # Its tails are wide enough to be set aside now and then, which would test no correction.
    corrected = [result for result in results if result.summary()["weight_variance"]]
    assert len(corrected) >= 20
    return corrected


def test_quantiles_are_the_fine_models(many_seeds):
    fine, coarse = (np.interp(0.95, np.cumsum(p.weights), p.grid) for p in (FINE, wider(1.35)))
    pointwise = [result.quantile(0.95)[:2] for result in many_seeds]
    of_a_function = [result.expectation(lambda x: x[:2]).quantile(0.95) for result in many_seeds]
    for found in (pointwise, of_a_function):
        assert abs(np.mean(found) - fine) < 0.4 * abs(coarse - fine)


def test_the_errors_include_the_corrections_own(many_seeds):
    scores = []
    for result in many_seeds:
        scores += [
            (result.mean[:2] - FINE.mean[:2]) / result.mean_error[:2],
            (result.variance[:2] - FINE.variance[:2]) / result.variance_error[:2],
        ]
    assert np.mean(np.abs(scores) < 2) >= 0.87
    assert np.std(scores) > 0.6


def lacks_a_mode():
    fine = Separable(
        lambda x: (-50 * (np.abs(x) - 1) ** 2, -100 * (np.abs(x) - 1) * np.sign(x)), 1, 2, 0.3
    )
    return fine, Separable(lambda x: (-50 * (x - 1) ** 2, -100 * (x - 1)), 1, 2, 0.3)


def has_a_wall():
    def walled(x):
        return np.where((x < -1) & (x > -1.3), np.nan, skewed(x)[0]), skewed(x)[1]

    return FINE, Separable(walled, informed=2, size=4)


def observed(forward, slope, datum, noise):
    def function(x):
        pull = (datum - forward(x)) / noise**2
        return pull * (forward(x) - datum) / 2, pull * slope(x)

    return Separable(function, size=3)


def tilts_the_modes():
    """Matching the two at one mode moves the other's mass by tens of nats."""
    return [
        observed(lambda x, c=c: (x - c) ** 2, lambda x, c=c: 2 * (x - c), 1.2, 0.1)
        for c in (-0.2, -0.14)
    ]


def lacks_a_tail():
    fine = observed(lambda x: np.tanh(2.5 * x), lambda x: 2.5 / np.cosh(2.5 * x) ** 2, 0.85, 0.045)
    slope, root = 2.5 * (1 - 0.85**2), np.arctanh(0.85) / 2.5
    return fine, observed(lambda x: 0.85 + slope * (x - root), lambda x: slope, 0.85, 0.045)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("pair", [tilts_the_modes, lacks_a_tail, lambda: lacks_a_tail()[::-1]])
def test_modes_and_tails_are_the_fine_models(pair, seed):
    fine, coarse = pair()
    result = sample(fine.model, coarse=coarse.model, tolerance=0.03, seed=seed)
    assert result.converged
    assert abs(result.mean[0] - fine.mean[0]) < 4 * result.mean_error[0]
    assert abs(result.variance[0] - fine.variance[0]) < 4 * result.variance_error[0]


@pytest.mark.parametrize("pair", [lambda: (FINE, wider(30)), lacks_a_mode, has_a_wall])
def test_a_poor_coarse_model_is_reported_and_costs_only_time(pair):
    fine, coarse = pair()
    result = sample(fine.model, coarse=coarse.model, tolerance=0.03)
    assert result.converged
    assert "coarse model was set aside" in result.warnings[0]
    assert max(errors(result, fine.mean, fine.variance)) < 0.08


@pytest.mark.parametrize("most_axes", [400, 12])
def test_a_linear_problem_gets_the_fine_meshs_closed_form(most_axes, monkeypatch):
    monkeypatch.setattr(anchoring, "MOST_AXES", most_axes)
    fine, coarse = on_meshes(linear.build, 96, 37)
    result = sample(fine, coarse=coarse)
    assert result.converged
    assert result.summary()["weight_variance"] is not None
    assert max(errors(result, *linear.exact_posterior(fine))) < 0.02


def test_a_nonlinear_problem_on_meshes_that_are_not_nested_takes_few_fine_solves():
    fine, coarse = on_meshes(elliptic.build, 16, 9)
    alone, result = sample(fine), sample(fine, coarse=coarse, max_evaluations=1500)
    assert result.converged
    assert result.n_coarse_evaluations > result.n_evaluations
    assert max(errors(result, alone.mean.get_local(), alone.variance.get_local())) < 0.04
    assert result.fit.misfit_ratio == pytest.approx(alone.fit.misfit_ratio, rel=0.03)


def test_every_state_survives_a_checkpoint_and_a_finished_run_goes_on(tmp_path, monkeypatch):
    options = {"coarse": wider(1.35).model, "tolerance": 0.015, "seed": 1}
    # So that weighing takes several steps.
    monkeypatch.setattr(shares, "_WEIGHTS_SHARES", (0.01, 0.01))
    write, copies = checkpoint.write_run, {}

    def keep_the_last_of_each_kind(path, run, grid):
        write(copies.setdefault(type(run.state), tmp_path / f"{len(copies)}.ckpt"), run, grid)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "write_run", keep_the_last_of_each_kind)
        whole = sample(FINE.model, checkpoint=tmp_path / "none", checkpoint_interval=0, **options)
    assert len(copies) == 4
    for path in copies.values():
        resumed = sample(FINE.model, checkpoint=path, **options)
        assert resumed.variance == pytest.approx(whole.variance, rel=1e-9)
        assert resumed.n_coarse_evaluations == whole.n_coarse_evaluations
    finer = sample(FINE.model, checkpoint=path, **options | {"tolerance": 0.011})
    assert finer.converged
    assert finer.diagnostics.variance_error <= 0.011
    with pytest.raises(psvgd.InputError, match="coarse model"):
        sample(FINE.model, checkpoint=path)


@pytest.mark.parametrize("budget", [90, 120, 200])
def test_too_few_fine_solves_are_no_converged_result(budget, tmp_path):
    options = {"coarse": wider(1.35).model, "checkpoint": tmp_path / "run.ckpt", "tolerance": 0.02}
    short = sample(FINE.model, max_evaluations=budget, **options)
    assert not short.converged
    assert short.n_evaluations <= budget
    assert sample(FINE.model, **options).converged


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("build", [models.plain, lambda: user_models.transient_darcy(4)])
def test_the_residuals_pulled_back_are_the_gradient(build, accelerate):
    target = as_problem(psvgd.bounded(build(), -3, 3), accelerate)
    point = target.prior.mean + target.prior.draw([np.random.default_rng(0)])[0]
    found = target.pull_back(point, -target.residuals(point[None]))
    assert found == pytest.approx(target.evaluate(point[None])[1], rel=1e-6, abs=1e-9)


def test_the_restriction_keeps_a_linear_field_and_has_its_transpose():
    fine, coarse = map(as_problem, on_meshes(elliptic.build, 12, 5))
    restrict, random = Restriction(fine.space, coarse.space), np.random.default_rng(0)
    ramps = [each.space.places().coordinates @ [1.0, 2.0] for each in (fine, coarse)]
    assert restrict(ramps[0][None])[0] == pytest.approx(ramps[1], abs=1e-3)
    a, b = random.normal(size=(1, 169)), random.normal(size=(1, 36))
    assert restrict(a) @ b.T == pytest.approx(a @ restrict.transposed(b).T)


@pytest.mark.parametrize("element", [("P", 1), ("P", 2)])
def test_the_restriction_recovers_any_field_of_a_nested_mesh(element):
    def target(cells):
        space = dl.FunctionSpace(models.square(cells=cells), *element)
        problem = hp.PDEVariationalProblem([space] * 3, lambda u, m, p: (u - m) * p * dl.dx, [], [])
        misfit = hp.ContinuousStateObservation(space, dl.dx, [], noise_variance=1.0)
        prior = hp.LaplacianPrior(space, 1.0, 1.0)
        return as_problem(hp.Model(problem, prior, misfit), accelerate=False), space

    (fine, fine_space), (coarse, coarse_space) = target(6), target(2)
    field = np.random.default_rng(0).normal(size=coarse.space.dimension)
    spread = dl.interpolate(
        dl.Function(coarse_space, coarse.space.wrap(field)), fine_space
    ).vector()
    assert Restriction(fine.space, coarse.space)(fine.space.unwrap(spread)[None])[
        0
    ] == pytest.approx(field, abs=1e-3)


def test_any_grid_of_processes_gives_one_answer(tmp_path):
    found = []
    for per_mesh in (1, 2):
        run(SCRIPTS / "two_levels.py", per_mesh, tmp_path / f"{per_mesh}.h5", ranks=2)
        found.append(psvgd.load(tmp_path / f"{per_mesh}.h5"))
    assert found[1].summary()["weight_variance"] < 0.3
    assert found[1]._record.variance == pytest.approx(found[0]._record.variance, rel=1e-3)


def other_size():
    return dataclasses.replace(FINE.model, prior=psvgd.GaussianPrior(np.zeros(3), 1.0))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (lambda: {"coarse": other_size()}, "cannot be matched"),
        (lambda: {"coarse": 16}, "must be a hippylib.Model"),
        (lambda: {"coarse": FINE.model, "method": "svgd"}, "coarse is for"),
        (lambda: {"coarse": psvgd.bounded(FINE.model, -1, 1)}, "another kind of prior"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(psvgd.InputError, match=cause):
        sample(FINE.model, **options())
