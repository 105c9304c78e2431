"""The eigensolvers against known spectra, whatever options a script has given PETSc."""

import dolfin as dl
import numpy as np
import pytest
from petsc4py import PETSc

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.backends.dolfin.factors import petsc_matrix
from hippylib_psvgd.backends.pde.factors import PetscFactor
from hippylib_psvgd.inference.posterior import Posterior
from hippylib_psvgd.inference.subspace.hessian import Sketch
from hippylib_psvgd.inference.subspace.informed import informed_subspace, slepc_eigenpairs
from hippylib_psvgd.problems import elliptic

SPECTRA = {
    "one value": np.full(100, 50.0),
    "plateaus": np.repeat([1e6, 30.0, 0.5, 1e-3], 25),
    "copies above a slow decay": np.append(np.full(30, 9.0), np.geomspace(8, 1e-4, 150)),
    "pairs": np.repeat(np.geomspace(1e4, 1e-4, 60), 2),
}
USERS_OPTIONS = {
    "st_type": "sinvert",
    "st_pc_type": "lu",
    "eps_target": 0.0,
    "eps_type": "power",
    "eps_smallest_real": "",
    "eps_view": "",
    "eps_converged_reason": "",
    "st_ksp_converged_reason": "",
    "ksp_type": "richardson",
    "ksp_max_it": 1,
    "ksp_converged_reason": "",
    "pc_type": "none",
    "pc_factor_mat_solver_type": "absent",
    "mat_mumps_icntl_4": 3,
}


def problem_with(spectrum, size=240):
    """Return a posterior, and G such that GᵀG has this spectrum against its prior."""
    variances = np.linspace(0.5, 2, size)
    flat = psvgd.ArrayModel(lambda m: (0.0, 0 * m), psvgd.GaussianPrior(np.zeros(size), variances))
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(size, len(spectrum))))[0]
    return Posterior(as_problem(flat), None), (axes * spectrum**0.5).T / variances**0.5


def assert_eigenpairs(posterior, found, factor, expected):
    assert found.rank == len(expected)
    assert found.eigenvalues[: found.rank] == pytest.approx(expected, rel=1e-4)
    images = found.basis @ factor.T / expected[:, None] ** 0.5
    assert np.allclose(images @ images.T, np.eye(found.rank), atol=1e-4)
    assert np.allclose(found.basis @ posterior.precision(found.basis).T, np.eye(found.rank))


@pytest.mark.parametrize("most", [35, 200])
@pytest.mark.parametrize("name", SPECTRA)
def test_slepc_finds_every_copy_of_a_repeated_eigenvalue(name, most):
    spectrum = SPECTRA[name]
    posterior, factor = problem_with(spectrum)
    gradients = factor * len(factor) ** 0.5
    found = informed_subspace(
        posterior, gradients, posterior.covariance(gradients), 0.01, most, slepc_eigenpairs
    )
    assert_eigenpairs(posterior, found, factor, spectrum[spectrum >= 0.01][:most])


@pytest.mark.parametrize("name", SPECTRA)
def test_block_lanczos_finds_every_copy_of_a_repeated_eigenvalue(name):
    spectrum = SPECTRA[name]
    posterior, factor = problem_with(spectrum)
    sketch = Sketch.seeded(factor[:0])
    while sketch.remainder > 0.001:
        sketch = sketch.grown(posterior, lambda rows: rows @ factor.T @ factor, 16)
    assert_eigenpairs(
        posterior, sketch.subspace(posterior, 0.01), factor, spectrum[spectrum >= 0.01]
    )


def test_a_scripts_petsc_options_reach_no_solver_of_ours(capfd):
    def answers():
        model = elliptic.build(4, pumps=[[0.6, 0.5]], rates=[1.0], transmissivity=1.0)
        result = psvgd.sample(
            model, method="psvgd", n_particles=12, max_iterations=2, progress=False
        )
        solutions = []
        for preconditioners in (None, ("jacobi", "jacobi")):
            factor = PetscFactor(petsc_matrix(model.prior.M), preconditioners)
            factor.update()
            solutions.append(factor.solve(np.ones(25)))
        return np.concatenate([result.eigenvalues, result.mean[:], *solutions])

    expected = answers()
    capfd.readouterr()
    try:
        for name, value in USERS_OPTIONS.items():
            dl.PETScOptions.set(name, value)
        found = answers()
    finally:
        for name in USERS_OPTIONS:
            PETSc.Options().delValue(name)
    assert found == pytest.approx(expected, rel=1e-9)
    assert capfd.readouterr().out == ""
