"""The sparse factor, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from support import run, without

from hippylib_psvgd.sparse.factor import Multifrontal, lane_count


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 90), st.floats(0, 0.3), st.integers(1, 19), st.integers(0, 1000))
def test_cholesky_agrees_with_dense_algebra_on_any_pattern_and_order(size, density, count, seed):
    random = np.random.default_rng(seed)
    part = scipy.sparse.random(size, size, density / 2, random_state=seed)
    matrix = (part + part.T + scipy.sparse.diags(1 + 2 * abs(part + part.T).sum(1).A1)).tocsr()
    factor = Multifrontal(matrix, random.permutation(size))
    assert not factor.cholesky(-matrix.data)
    assert factor.cholesky(matrix.data)
    inverse, rows = np.linalg.inv(matrix.toarray()), random.normal(size=(count, size))
    assert np.allclose(factor.solve(rows), rows @ inverse, atol=1e-12)
    assert np.allclose(factor.inverse_diagonal(), np.diag(inverse), atol=1e-12)


def dominant(size, density, random):
    """A non-symmetric, indefinite matrix with a symmetric pattern."""
    pattern = np.triu(random.random((size, size)) < density, 1)
    matrix = (pattern | pattern.T) * random.normal(size=(size, size))
    return matrix + np.diag(random.choice([-1, 1], size) * (1 + 2 * np.abs(matrix).sum(axis=1)))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(1, 90), st.floats(0, 0.3), st.integers(1, 19), st.integers(0, 1000))
def test_lu_agrees_with_dense_algebra_on_any_pattern_and_order(size, density, count, seed):
    random = np.random.default_rng(seed)
    dense, rows = dominant(size, density, random), random.normal(size=(count, size))
    matrix = scipy.sparse.csr_matrix(dense)
    factor = Multifrontal(matrix, random.permutation(size))
    assert factor.lu(matrix.data)
    assert np.allclose(factor.solve(rows) @ dense.T, rows, atol=1e-11)
    assert np.allclose(factor.solve(np.asfortranarray(rows), True) @ dense, rows, atol=1e-11)


@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("size", [611, 738])
def test_fronts_tall_enough_for_strips_are_factorised_rightly(size, symmetric):
    random = np.random.default_rng(size)
    dense, rows = dominant(size, 0.03, random), random.normal(size=(53, size))
    if symmetric:
        dense = np.abs(dense + dense.T)
    matrix = scipy.sparse.csr_matrix(dense)
    factor = Multifrontal.analyse(matrix)
    assert factor.tallest_front > 300
    assert (factor.cholesky if symmetric else factor.lu)(matrix.data)
    for some in (rows, rows[0], rows[:40], np.asfortranarray(rows)):
        assert np.allclose(factor.solve(some) @ dense.T, some, atol=1e-11)


def test_each_lane_gets_its_own_lu_factor_or_nan_if_it_needs_pivoting():
    random, size = np.random.default_rng(0), 70
    pattern = scipy.sparse.csr_matrix(dense := dominant(size, 0.1, random))
    matrices = dense * random.uniform(0.9, 1.1, (lane_count(), size, size))
    matrices[0][np.diag_indices(size)] *= 1e-9
    factor, loads = Multifrontal.analyse(pattern), random.normal(size=(size, lane_count()))
    factor.factorise_several(matrices[:, dense != 0].T, by_lu=True)
    for transpose, each in enumerate((matrices, matrices.swapaxes(1, 2))):
        found = factor.solve_several(loads, transpose)
        assert np.isnan(found[:, 0]).any()
        assert np.allclose(np.einsum("lij,jl->il", each, found)[:, 1:], loads[:, 1:], atol=1e-11)


def test_a_saddle_point_matrix_is_ordered_so_that_it_needs_no_pivoting():
    random, size = np.random.default_rng(0), 60
    stiffness = scipy.sparse.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(size, size))
    divergence = scipy.sparse.diags([1.0, -1.0], [0, 1], shape=(size - 1, size))
    matrix = scipy.sparse.bmat(
        [[scipy.sparse.eye(size - 1), divergence], [divergence.T, stiffness]]
    )
    matrix = matrix.tocsr()
    matrix.setdiag(np.repeat([0.0, 3.0], [size - 1, size]))
    factor, load = Multifrontal.analyse(matrix), random.normal(size=2 * size - 1)
    assert factor.lu(matrix.data)
    assert np.allclose(matrix @ factor.solve(load), load, atol=1e-9)


def test_the_factor_is_compiled_ordered_and_used_without_fenics(tmp_path):
    script = """
import numpy as np, scipy.sparse
from hippylib_psvgd.sparse.factor import Multifrontal
line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (12, 12))
matrix = scipy.sparse.kronsum(line, line, "csr")
factor, inverse = Multifrontal.analyse(matrix), np.linalg.inv(matrix.toarray())
assert factor.cholesky(matrix.data)
np.testing.assert_allclose(factor.solve(np.eye(144)), inverse, atol=1e-12)
"""
    run("-c", without() + script, env={"XDG_CACHE_HOME": str(tmp_path)})
    assert any(b"factor_substitute" in each.read_bytes() for each in tmp_path.glob("*/*.so"))
