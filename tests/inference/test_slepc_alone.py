"""SLEPc's eigensolver needs PETSc, and no finite element library."""

import pytest
from support import run, without

SCRIPT = """
import numpy as np
import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.parallel import world
from hippylib_psvgd.inference.subspace.informed import leading_subspace, slepc_eigenpairs
from hippylib_psvgd.inference.posterior import Posterior

variances = np.linspace(0.5, 2, 30)
flat = psvgd.ArrayModel(lambda m: (0.0, 0 * m), psvgd.GaussianPrior(np.zeros(30), variances))
posterior = Posterior(as_problem(flat), world())
root = np.random.default_rng(0).normal(size=(5, 30))
own = posterior.grid.columns
found = leading_subspace(
    posterior, root[:, own], (root * variances)[:, own], 0.01, 5, slepc_eigenpairs
)
expected = np.linalg.eigvalsh(root * variances @ root.T)[::-1]
np.testing.assert_allclose(found.eigenvalues[:5], expected, rtol=1e-8)
print("solved", end="")
"""


@pytest.mark.parametrize("processes", [1, 2])
def test_slepc_starts_solves_and_ends_quietly_without_fenics(processes):
    assert run("-c", without() + SCRIPT, ranks=processes) == "solved" * processes
