"""Array models' priors, and the ready-made array problems."""

import numpy as np
import pytest
import scipy.sparse
from scipy import stats
from scipy.integrate import solve_ivp
from support import SHARED, LinearGaussian, errors, needs_shared, run, sample, without

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.problems import _epidemic, covid, diffusion, logistic, membrane
from hippylib_psvgd.readers.hospitalisations import read_hospitalisations

BANDED = scipy.sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], shape=(12, 12)).tolil()
BANDED[0, 7] = BANDED[7, 0] = 0.4
DIAGONAL = np.linspace(0.5, 2, 12)


@pytest.mark.parametrize(
    ("given", "covariance"),
    [
        ({"covariance": BANDED}, BANDED.toarray()),
        ({"covariance": DIAGONAL}, np.diag(DIAGONAL)),
        ({"covariance": 2.0}, 2 * np.eye(12)),
        ({"precision": BANDED}, np.linalg.inv(BANDED.toarray())),
        ({"precision": BANDED.toarray()}, np.linalg.inv(BANDED.toarray())),
        ({"precision": DIAGONAL}, np.diag(1 / DIAGONAL)),
    ],
)
def test_every_gaussian_prior_gives_the_closed_form(given, covariance):
    problem = LinearGaussian(size=12)
    model = psvgd.ArrayModel(problem, psvgd.GaussianPrior(np.ones(12), **given))
    precision = np.linalg.inv(covariance)
    exact = np.linalg.inv(precision + problem.matrix.T @ problem.matrix / problem.noise**2)
    mean = exact @ (precision.sum(1) + problem.matrix.T @ problem.data / problem.noise**2)
    assert max(errors(sample(model), mean, np.diag(exact))) < 0.005
    draws = as_problem(model).prior.draw([np.random.default_rng(0)] * 20_000)
    assert np.allclose(np.cov(draws.T), covariance, atol=0.04 * covariance.max())


@pytest.mark.parametrize(
    ("prior", "marginals"),
    [
        (psvgd.UniformPrior([0, -1], [1, 3]), [stats.uniform(0, 1), stats.uniform(-1, 4)]),
        (psvgd.IndependentPrior(stats.gamma([2, 5])), [stats.gamma(2), stats.gamma(5)]),
        (psvgd.IndependentPrior(stats.beta(2, 3), size=2), [stats.beta(2, 3)] * 2),
        (
            psvgd.IndependentPrior([stats.expon(), stats.norm(1, 2)]),
            [stats.expon(), stats.norm(1, 2)],
        ),
    ],
)
def test_independent_priors_give_results_in_the_users_variables(prior, marginals):
    def likelihood(x):
        return -2 * (x[:, 0] - 1) ** 2, (1 - x) * [4, 0]

    result = sample(psvgd.ArrayModel(likelihood, prior, batched=True))
    x = marginals[0].ppf((np.arange(10**5) + 0.5) / 10**5)
    weights = np.exp(-2 * (x - 1) ** 2) / np.exp(-2 * (x - 1) ** 2).sum()
    mean = np.array([weights @ x, marginals[1].mean()])
    variance = np.array([weights @ (x - mean[0]) ** 2, marginals[1].var()])
    assert result.converged
    assert np.all(np.abs(result.mean - mean) < 4 * result.mean_error + 1e-6)
    assert np.all(np.abs(result.variance - variance) < 4 * result.variance_error + 1e-6)
    from_draws = result.expectation(lambda x: x)
    assert np.all(np.abs(from_draws.mean - mean) < 4 * from_draws.error)
    assert np.all(marginals[0].pdf(np.array(result.particles)[:, 0]) > 0)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: psvgd.GaussianPrior([0, 0]), "either a covariance or a precision"),
        (lambda: psvgd.GaussianPrior([0, 0], np.eye(3)), r"shape \(3, 3\)"),
        (lambda: psvgd.GaussianPrior([0, 0], [[1, 2], [2, 1]]), "not positive definite"),
        (lambda: psvgd.GaussianPrior(np.zeros(12), precision=-BANDED), "not positive definite"),
        (lambda: psvgd.GaussianPrior([0, 0], [[1, 0.5], [0, 1]]), "not symmetric"),
        (lambda: psvgd.GaussianPrior([0, np.nan], 1), "not finite"),
        (lambda: psvgd.UniformPrior(1, 0, 3), "must exceed"),
        (lambda: psvgd.UniformPrior(0, 1), "size"),
        (lambda: psvgd.IndependentPrior(stats.poisson(2), 3), "not a continuous"),
        (lambda: sample(psvgd.ArrayModel(np.sum, psvgd.UniformPrior(0, 1, 3))), "must return"),
        (
            lambda: sample(psvgd.ArrayModel(lambda x: (0, x[1:]), psvgd.UniformPrior(0, 1, 3))),
            "shape",
        ),
        (lambda: sample(object()), "must be a hippylib.Model"),
    ],
)
def test_bad_models_are_named(build, cause):
    with pytest.raises(psvgd.InputError, match=cause):
        build()


def test_array_models_need_neither_fenics_nor_mpi_and_pde_problems_say_how_to_install(tmp_path):
    script = """
from support import LinearGaussian, errors, sample
problem = LinearGaussian()
for method in ("auto", "transport", "dili", "psvgd", "svgd"):
    assert errors(sample(problem.model, method=method), problem.mean, problem.variance)[0] < 0.3
from hippylib_psvgd.cli import main
sys.exit(main(["elliptic", "--output", sys.argv[1]]))
"""
    output = run("-c", without("petsc4py", "slepc4py", "mpi4py") + script, tmp_path, status=1)
    assert "dolfin is not installed" in output
    assert "environment.yml" in output
    assert "Traceback" not in output


PROBLEMS = {
    "membrane": membrane.Membrane,
    "diffusion": diffusion.Diffusion,
    "logistic": lambda: logistic.Logistic(*logistic.load_sets(None)),
    "uniform logistic": lambda: logistic.Logistic(*logistic.load_sets(None), "uniform"),
    "covid": lambda: covid.Covid(covid.simulated(40)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_adjoint_gradients_agree_with_finite_differences(name):
    target = as_problem(PROBLEMS[name]().model)
    draws = target.prior.draw([np.random.default_rng(i) for i in range(6)])
    points, directions = target.prior.mean + 0.5 * draws[:3], draws[3:]
    up, down = (target.evaluate(points + h * directions)[0] for h in (1e-6, -1e-6))
    slopes = np.sum(target.evaluate(points)[1] * directions, axis=1)
    assert np.allclose((up - down) / 2e-6, slopes, rtol=1e-5)


def test_the_diffusion_path_is_euler_maruyama():
    forcing, u = np.cumsum(np.random.default_rng(0).normal(0, 0.1, 100)), [0.0]
    for increment in np.diff(forcing, prepend=0):
        u.append(u[-1] + 0.1 * u[-1] * (1 - u[-1] ** 2) / (1 + u[-1] ** 2) + increment)
    assert np.allclose(diffusion.path(forcing), u[1:])


def test_the_epidemic_follows_the_papers_equations():
    k, alpha = _epidemic.Rates(), 0.4

    def slope(_, y):
        s, e, q, a, i, h = y[:6]
        c_e, c_q = (1 - alpha) * ((1 - k.q) * i + a), (1 - alpha) * k.q * i
        recovered = (
            (1 - k.pi) * k.gamma_i * i,
            (1 - k.nu) * k.gamma_h * h,
            (1 - k.rho) * k.gamma_q * q,
        )
        return [
            -k.beta * (c_e + c_q) * s,
            k.beta * c_e * s - k.sigma * e,
            k.beta * c_q * s - k.rho * k.eta_q * q - recovered[2],
            (1 - k.tau) * k.sigma * e - k.gamma_a * a,
            k.tau * k.sigma * e - k.pi * k.eta_i * i - recovered[0],
            k.pi * k.eta_i * i + k.rho * k.eta_q * q - k.nu * k.mu * h - recovered[1],
            k.gamma_a * a + sum(recovered),
            k.nu * k.mu * h,
        ]

    initial = np.array([0.99, 0.005, 0, 0.002, 0.003, 0, 0, 0])
    exact = solve_ivp(slope, (0, 40), initial, rtol=1e-9, atol=1e-12).y[:, -1]
    states, _ = _epidemic.simulate(k, initial[:, None], np.full((41, 1), alpha))
    assert np.allclose(states[-1, :, 0], exact, rtol=0.02)


@needs_shared
@pytest.mark.parametrize("number", [0, 3, 8])
def test_the_membrane_matches_the_published_test_vectors(number):
    folder = SHARED / "data" / "membrane"
    problem = membrane.Membrane(membrane.read_measurements(folder))
    m = np.log(np.loadtxt(folder / f"input.{number}.txt"))
    assert np.allclose(problem.predict(m), np.loadtxt(folder / f"output.{number}.z.txt"), rtol=1e-8)
    published = np.loadtxt(folder / f"output.{number}.loglikelihood.txt")
    assert problem.log_likelihood_and_gradient(m)[0] == pytest.approx(published, rel=1e-8)


@needs_shared
def test_the_fit_follows_new_yorks_hospitalisations():
    data = read_hospitalisations(SHARED / "data" / "covid" / "new-york-history.csv")
    assert (data.state, str(data.first_day), data.counts[0]) == ("NY", "2020-03-17", 325)
    problem = covid.Covid(data)
    assert np.allclose(problem.predict(problem.optimum), data.counts, rtol=0.1)


@needs_shared
def test_arcenes_prior_scale_does_not_depend_on_the_test_set():
    train, test = logistic.load_sets(SHARED / "data" / "arcene")
    assert train.features.shape == test.features.shape == (100, 10_000)
    assert logistic.Logistic(train, test).scale == logistic.Logistic(train, train).scale


MASKED = np.ma.masked_array([1.0, 2.0], [False, True])
STANDARD = psvgd.GaussianPrior(np.zeros(2), 1.0)


def run_with(function, **options):
    return sample(psvgd.ArrayModel(function, STANDARD, **options), tolerance=0.2)


def plain(x):
    return -0.5 * x @ x, -x


@pytest.mark.parametrize(("bad", "cause"), [(MASKED, "masked"), (np.array([1, 2 + 1j]), "complex")])
@pytest.mark.parametrize(
    "use",
    [
        lambda bad: psvgd.GaussianPrior(bad, 1.0),
        lambda bad: psvgd.GaussianPrior([0, 0], [bad, bad]),
        lambda bad: psvgd.UniformPrior(0, bad),
        lambda bad: psvgd.IndependentPrior(stats.norm(bad)),
        lambda bad: run_with(lambda x: (bad[1], x)),
        lambda bad: run_with(lambda x: (0.0, bad * x)),
        lambda bad: run_with(plain, hessian_action=lambda x, v: bad * v),
        lambda bad: run_with(plain).expectation(lambda x: bad * x),
        lambda bad: sample(psvgd.ArrayModel(plain, STANDARD), quantities={"q": lambda x: bad * x}),
        lambda bad: sample(psvgd.bounded(psvgd.ArrayModel(plain, STANDARD), high=bad)),
        lambda bad: psvgd.facies(psvgd.ArrayModel(plain, STANDARD), bad, 0, 1),
    ],
)
def test_no_array_loses_its_mask_or_its_imaginary_part(use, bad, cause):
    with pytest.raises(psvgd.InputError, match=cause):
        use(bad)


def test_an_empty_mask_and_an_imaginary_part_of_zero_change_nothing():
    result = run_with(lambda x: (-0.5 * np.vdot(1j * x, 1j * x), np.ma.masked_array(-x, False)))
    assert result.variance == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_matrix])
def test_symmetry_is_judged_whatever_the_entries_units(kind):
    deviations = np.array([2, 2e-5, 5e-5])
    correlations = np.array([[1, 0.3, 0], [0.3, 1, 0.8], [0, 0.8, 1]])
    meant = np.outer(deviations, deviations) * correlations
    psvgd.GaussianPrior(np.zeros(3), precision=kind(np.linalg.inv(meant)))
    meant[1, 2] /= 2
    with pytest.raises(psvgd.InputError, match=r"not symmetric: entry \(\d, \d\)"):
        psvgd.GaussianPrior(np.zeros(3), kind(meant))
