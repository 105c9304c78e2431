"""The benchmark of Aristoff and Bangerth (arXiv 2102.07263): -∇·(θ ∇u) = 10 on the unit square.

The parameter is m = ln θ on 8 x 8 blocks, x fastest. The elements are bilinear, on 32 x 32 squares.
"""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from .. import ArrayModel, GaussianPrior, InputError
from ..common import Array, random_stream
from ..model.noise import gaussian_normaliser
from ..readers import codes
from ..readers.matrices import read_numbers
from ._data import checked_noise, checked_values

# The benchmark's setting: cells, blocks and observations a side, the noise and the load.
CELLS, BLOCKS, SIDE, NOISE, LOAD = 32, 8, 13, 0.05, 10
# Its prior density, exp(-(ln θ)² / 8) in θ, has its mean at 4 in m = ln θ.
PRIOR_MEAN, PRIOR_VARIANCE = 4.0, 4.0

_INNER = CELLS - 1
_BANDS = _INNER + 2
_CORNERS = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
_STIFFNESS = np.array([[4, -1, -1, -2], [-1, 4, -2, -1], [-1, -2, 4, -1], [-2, -1, -1, 4]]) / 6


class Membrane:
    """The benchmark's forward model and likelihood.

    Parameters
    ----------
    values
        The 169 measurements, from `read_measurements`. By default they are simulated.
    noise
        Their standard deviation.
    seed
        Of the simulated noise.

    Attributes
    ----------
    model : ArrayModel
        For `sample`.
    truth : ndarray or None
        The m behind simulated values.

    Examples
    --------
    A membrane twice as stiff bends half as far:

    >>> membrane, m = Membrane(), np.zeros(64)
    >>> np.allclose(membrane.predict(m + np.log(2)), membrane.predict(m) / 2)
    True
    """

    def __init__(self, values: Array | None = None, noise: float = NOISE, seed: int = 0) -> None:
        x, y = (each.ravel() for each in np.meshgrid(range(CELLS), range(CELLS)))
        nodes = _node(x[:, None] + _CORNERS[:, 0], y[:, None] + _CORNERS[:, 1])
        block = x * BLOCKS // CELLS + BLOCKS * (y * BLOCKS // CELLS)
        rows, columns, blocks, entries = np.broadcast_arrays(
            nodes[:, :, None], nodes[:, None, :], block[:, None, None], _STIFFNESS
        )
        lower = (columns >= 0) & (rows >= columns)
        # Maps θ straight into LAPACK's band storage, through the few places that are not zero.
        self._places, place = np.unique(
            (columns * _BANDS + rows - columns)[lower], return_inverse=True
        )
        self._assemble = scipy.sparse.csr_matrix((entries[lower], (place, blocks[lower])))
        self._sum_by_block = self._assemble.T.tocsr()
        self._columns = self._places // _BANDS
        self._rows = self._columns + self._places % _BANDS
        self._weights = np.where(self._rows == self._columns, 0.5, 1.0)
        self._load = np.full(_INNER**2, LOAD / CELLS**2)

        ticks = np.arange(1, SIDE + 1) / (SIDE + 1) * CELLS
        hats = np.maximum(1 - np.abs(ticks[:, None] - np.arange(1, CELLS)), 0)
        # The observations are numbered with y fastest, the nodes with x fastest.
        observe = np.einsum("ia,jb->ijba", hats, hats).reshape(SIDE**2, -1)
        self._observe = scipy.sparse.csr_matrix(observe)
        self._observe_t = self._observe.T.tocsr()

        self.noise, self.truth = checked_noise(noise, SIDE**2), None
        if values is None:
            self.truth = np.zeros((BLOCKS, BLOCKS))
            self.truth[1:3, 1:3], self.truth[5:7, 5:7] = np.log(0.1), np.log(10)
            self.truth = self.truth.ravel()
            values = self.predict(self.truth)
            values = values + noise * random_stream(seed, "noise").standard_normal(SIDE**2)
        self.values = checked_values(values, SIDE**2)
        prior = GaussianPrior(np.full(BLOCKS**2, PRIOR_MEAN), PRIOR_VARIANCE)
        self.model = ArrayModel(
            self.log_likelihood_and_gradient,
            prior,
            n_observations=SIDE**2,
            log_normaliser=gaussian_normaliser(SIDE**2, noise),
        )

    def predict(self, m: Array) -> Array:
        """Return the 169 noise-free measurements."""
        return self._observe @ lapack.dpbtrs(self._factorise(np.exp(m)), self._load, lower=1)[0]

    def log_likelihood_and_gradient(self, m: Array) -> tuple[float, Array]:
        theta = np.exp(m)
        factor = self._factorise(theta)
        u = lapack.dpbtrs(factor, self._load, lower=1)[0]
        residual = (self._observe @ u - self.values) / self.noise
        p = lapack.dpbtrs(factor, self._observe_t @ residual / self.noise, lower=1)[0]
        pairs = u[self._rows] * p[self._columns] + u[self._columns] * p[self._rows]
        return -0.5 * residual @ residual, theta * (self._sum_by_block @ (self._weights * pairs))

    def _factorise(self, theta: Array) -> Array:
        bands = np.zeros(_INNER**2 * _BANDS)
        bands[self._places] = self._assemble @ theta
        factor, failed = lapack.dpbtrf(bands.reshape(-1, _BANDS).T, lower=1, overwrite_ab=1)
        if failed:
            raise np.linalg.LinAlgError("the stiffness matrix is not positive definite")
        return factor


def read_measurements(path: str | os.PathLike[str]) -> Array:
    """Read the benchmark's 169 values from a file, or from measurements.txt in a folder."""
    path = Path(path) / "measurements.txt" if Path(path).is_dir() else Path(path)
    values = read_numbers(path).ravel()
    if len(values) != SIDE**2:
        raise InputError(f"{path} holds {len(values)} values; the benchmark has {SIDE**2}.")
    for n in np.flatnonzero(codes.stray_codes(values)):
        raise InputError(
            f"{path}: value {n + 1} is {values[n]:g}, which looks like a no-data code. "
            + codes.WAYS_OUT.format("measure it, for the benchmark needs all")
        )
    return values


def _node(x: Array, y: Array) -> Array:
    """Number the inner nodes; those on the boundary get -1."""
    inner = (x % CELLS > 0) & (y % CELLS > 0)
    return np.where(inner, x - 1 + _INNER * (y - 1), -1)
