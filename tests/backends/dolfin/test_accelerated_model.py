"""The accelerated problem and prior, against stock hIPPYlib and dense algebra."""

import locale

import dolfin as dl
import hippylib as hp
import matplotlib
import models
import numpy as np
import pytest

from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.accelerated.assembly import Assembly
from hippylib_psvgd.backends.dolfin.accelerated.forms import FrozenForm
from hippylib_psvgd.backends.dolfin.factors import scipy_matrix
from hippylib_psvgd.backends.pde.accelerated.cells import wide_library
from hippylib_psvgd.fem import TunedPrior
from hippylib_psvgd.inference import prior_variance
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.problems import elliptic

matplotlib.use("Agg")


@pytest.mark.parametrize("kind", ["matrix", "blocks", "vector", "branching"])
def test_kernels_that_serve_several_cells_at_once_agree_with_dolfin(kind):
    mesh = dl.UnitSquareMesh(33, 31)  # Not a whole number of vectors.
    random = np.random.default_rng(0)
    mesh.coordinates()[:] += random.uniform(-0.005, 0.005, mesh.coordinates().shape)
    space = dl.FunctionSpace(mesh, "P", 2 if kind == "blocks" else 1)
    m, u, v = dl.Function(space), dl.TrialFunction(space), dl.TestFunction(space)
    form = {
        "matrix": dl.exp(m) * dl.inner(dl.grad(u), dl.grad(v)),
        "blocks": m * (dl.inner(dl.grad(u), dl.grad(v)) + m * u * v + u.dx(0) * (v + v.dx(1))),
        "vector": (dl.Constant(2.0) * dl.ln(1 + m**2) - dl.sin(m) * abs(m) ** 1.5) * v,
        "branching": dl.conditional(dl.gt(m, 0), m, 1.0) * v,
    }[kind] * dl.dx
    is_matrix = len(form.arguments()) == 2
    pattern = scipy_matrix(dl.assemble(form)) if is_matrix else None
    assemble = Assembly(mesh).loop(FrozenForm(form, mesh), pattern)
    assert assemble.wide == (kind != "branching")
    m.vector().set_local(random.normal(size=space.dim()))
    tensor = dl.assemble(form)
    expected = scipy_matrix(tensor).data if is_matrix else tensor.get_local()
    assert np.abs(assemble() - expected).max() < 1e-13 * np.abs(expected).max()


@pytest.mark.parametrize("options", [{}, {"iterative": True}])
def test_accelerated_elliptic_model_agrees_with_stock_and_with_finite_differences(options):
    accelerated, stock = elliptic.build(16, **options), elliptic.build(16, tuned=False)
    # Smooth, since the gradient's form and the cost's differ in their quadrature.
    point, direction = accelerated.truth.get_local(), np.random.default_rng(0).normal(size=289)
    (cost, gradient), expected = (models.cost_and_gradient(m, point) for m in (accelerated, stock))
    assert cost == pytest.approx(expected[0], rel=1e-8)
    assert np.linalg.norm(gradient - expected[1]) < 1e-8 * np.linalg.norm(gradient)
    up, down = (
        models.cost_and_gradient(accelerated, point + h * direction)[0] for h in (1e-4, -1e-4)
    )
    assert (up - down) / 2e-4 == pytest.approx(
        gradient @ direction, abs=1e-4 * np.linalg.norm(gradient)
    )


def test_the_adjoint_is_right_at_another_parameter_than_the_last_forward_solve():
    gradients = []
    for model in (elliptic.build(8), elliptic.build(8, tuned=False)):
        x, other, gradient = (
            model.generate_vector(),
            model.generate_vector(),
            model.generate_vector(1),
        )
        x[1][:] = np.sin(np.arange(81.0))
        model.solveFwd(x[0], x)
        model.solveFwd(other[0], other)
        model.solveAdj(x[2], x)
        model.evalGradientParameter(x, gradient)
        gradients.append(gradient.get_local())
    assert np.allclose(*gradients, rtol=1e-7, atol=1e-8)


def test_hippylibs_newton_cg_and_model_verify_accept_the_accelerated_model():
    modes = []
    for model in (elliptic.build(8, tuned=False), elliptic.build(8)):
        solver = hp.ReducedSpaceNewtonCG(model)
        solver.parameters["print_level"], solver.parameters["rel_tolerance"] = -1, 1e-8
        modes.append(solver.solve([None, model.prior.mean.copy(), None])[1].get_local())
        assert solver.converged
    assert np.allclose(*modes, atol=1e-6)
    _, gradient_errors, hessian_errors = hp.modelVerify(model, model.truth, verbose=False)
    assert gradient_errors.min() < 1e-4 * gradient_errors.max()
    assert hessian_errors.min() < 1e-3 * hessian_errors.max()


@pytest.mark.parametrize("kind", [hp.BiLaplacianPrior, hp.LaplacianPrior])
def test_accelerated_prior_has_the_stock_priors_variance_and_draws(kind):
    Vh = models.space(models.square(cells=9))
    stock = kind(Vh, 0.1, 1.0, mean=models.constant(Vh, 2.0))
    accelerated = TunedPrior(stock)
    assert np.allclose(
        accelerated.exact_variance(), stock.pointwise_variance("Exact").get_local(), 1e-5
    )
    noise, draws = dl.Vector(), [stock.mean.copy(), stock.mean.copy()]
    accelerated.init_vector(noise, "noise")
    hp.parRandom.normal(1.0, noise)
    stock.sample(noise, draws[0])
    accelerated.sample(noise, draws[1])
    assert np.allclose(draws[0].get_local(), draws[1].get_local(), atol=1e-9)
    assert accelerated.cost(draws[0]) == pytest.approx(stock.cost(draws[0]))


def test_the_sampled_prior_variance_has_no_bias_and_knows_its_error():
    posterior = Posterior(as_problem(elliptic.build(60)), None)
    variance, error = prior_variance.estimate_prior_variance(
        posterior.grid, posterior.draw, posterior.covariance
    )
    miss = variance - posterior.prior_variance[0]
    assert 0.5 < np.linalg.norm(miss) / np.linalg.norm(error) < 1.5
    assert np.linalg.norm(error) < 0.002 * np.linalg.norm(variance)
    assert abs(miss.mean()) < 0.3 * error.mean()


def test_each_observation_can_have_its_own_noise():
    points, values = np.array([[0.3, 0.4], [0.7, 0.6], [0.3, 0.4]]), np.array([0.5, 0.4, 0.3])
    noise = np.array([0.1, 0.2, 0.5])
    model = elliptic.build(8, points=points, values=values, noise=noise)
    # With m = 0 the head is exactly y.
    assert np.allclose(model.predict(model.prior.mean), points[:, 1])
    expected = 0.5 * np.sum(((points[:, 1] - values) / noise) ** 2)
    assert models.cost_and_gradient(model, np.zeros(81))[0] == pytest.approx(expected)


def test_a_failed_compilation_is_survived_in_a_locale_that_cannot_read_its_message(monkeypatch):
    monkeypatch.setenv("LC_ALL", "C.UTF-8")
    before = locale.setlocale(locale.LC_CTYPE)
    locale.setlocale(locale.LC_CTYPE, "C")
    try:
        assert wide_library(Assembly.integral, "größe;", Assembly.include) is None
    finally:
        locale.setlocale(locale.LC_CTYPE, before)
