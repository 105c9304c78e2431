"""A stored run is not passed off as that of a model or a quantity that has been edited since."""

import numpy as np
import pytest
from support import ROOT, LinearGaussian, Separable, sample, skewed

import hippylib_psvgd as psvgd

PROBLEM = Separable(skewed, size=2)


def steeper_above(edge, function=skewed):
    def edited(x):
        (value, slope), excess = function(x), np.maximum(x - edge, 0.0)
        return value - 50 * excess**2, slope - 100 * excess

    return Separable(edited, size=2).model


def near_one(x):
    return -2 * (x - 1) ** 2, -4 * (x - 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"max_evaluations": 700},
        {"method": "laplace"},
        {"method": "transport"},
        {"method": "psvgd", "max_iterations": 20},
        {"coarse": Separable(lambda x: [each / 1.1 for each in near_one(x)], size=2).model},
    ],
    ids=["auto", "cut short", "laplace", "transport", "psvgd", "coarse"],
)
def test_an_edit_that_only_the_posterior_reaches_is_refused_and_loses_nothing(tmp_path, options):
    options = {"checkpoint": tmp_path / "run.ckpt", "tolerance": 0.1, **options}
    model = Separable(near_one, size=2).model
    first = sample(model, **options)
    stored = options["checkpoint"].read_bytes()
    with pytest.raises(psvgd.InputError, match="the likelihood .* differs at"):
        sample(steeper_above(1.1, near_one), **options)
    assert options["checkpoint"].read_bytes() == stored
    assert np.array_equal(sample(model, **options).mean, first.mean)


def test_an_edit_of_the_coarse_model_is_blamed_on_that(tmp_path):
    model, options = Separable(near_one, size=2).model, {"checkpoint": tmp_path / "c"}
    sample(model, coarse=model, **options)
    with pytest.raises(psvgd.InputError, match="the coarse model differs at"):
        sample(model, coarse=steeper_above(1.1, near_one), **options)


def test_an_edited_quantity_is_refused_by_name(tmp_path):
    random = np.random.default_rng(0)
    stated = {
        "flux": lambda x: x[0],
        "flood": lambda x: x[1] > 2.0,
        "reading": lambda x: x[0] + random.normal(),
    }
    options = {"checkpoint": tmp_path / "run.ckpt", "tolerance": 0.05}
    first = sample(PROBLEM.model, quantities=stated, **options)
    for name, edited in [
        ("flux", lambda x: 1.02 * x[0]),
        ("flux", lambda x: x),
        ("flood", lambda x: x[1] > 1.9),
    ]:
        with pytest.raises(psvgd.InputError, match=f"run: the quantity '{name}' has [^;]*$"):
            sample(PROBLEM.model, quantities=stated | {name: edited}, **options)
    again = sample(PROBLEM.model, quantities=stated, **options)
    assert again.quantities["flux"].mean == first.quantities["flux"].mean


@pytest.mark.parametrize("options", [{}, {"noise": "unknown"}, {"prior_scale": "unknown"}], ids=str)
def test_a_result_is_loaded_with_its_own_model_alone_and_may_start_any(tmp_path, options):
    problem, other, path = LinearGaussian(size=4), LinearGaussian(size=4), tmp_path / "result.h5"
    other.data[2] += 0.05
    result = sample(problem.model, max_evaluations=20_000, tolerance=0.2, **options)
    result.save(path)
    assert np.array_equal(psvgd.load(path, problem.model).mean, result.mean)
    with pytest.raises(psvgd.InputError, match="another model: the likelihood .* differs"):
        psvgd.load(path, other.model)
    wider = psvgd.GaussianPrior(problem.prior_mean, 1.1 * problem.prior_covariance)
    with pytest.raises(psvgd.InputError, match="another model: the prior differs"):
        psvgd.load(path, psvgd.ArrayModel(problem, wider, batched=True))
    assert sample(other.model, start=psvgd.load(path)).converged


def test_a_bounded_result_is_loaded_with_its_own_bounds_alone(tmp_path):
    model, path = PROBLEM.model, tmp_path / "result.h5"
    sample(psvgd.bounded(model, -2, 2), tolerance=0.2).save(path)
    assert psvgd.load(path, psvgd.bounded(model, -2, 2)).converged
    for other in (model, psvgd.bounded(model, -1, 2)):
        with pytest.raises(psvgd.InputError, match="another model"):
            psvgd.load(path, other)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_result_knows_its_data_too(version):
    problem, path = LinearGaussian(size=4, n_observations=2), ROOT / f"tests/released/v{version}.h5"
    assert psvgd.load(path, problem.model).converged
    problem.data[0] += 0.05
    with pytest.raises(psvgd.InputError, match="the likelihood .* differs"):
        psvgd.load(path, problem.model)
