"""hIPPYlib's elliptic priors, applied with a direct solver to many vectors at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import hippylib as hp
from hippylib.modeling.prior import _Prior

from ....common import Array, InputError
from ...pde.accelerated.prior import EllipticOperators
from ..factors import petsc_matrix
from ..vectors import fill


class TunedPrior(EllipticOperators, _Prior):
    """The same distribution as a stock Laplacian or bi-Laplacian `prior`, which is left as it is.

    Its precision is A, or A M⁻¹ A with the mass matrix M. `sample` does not need it: it is for
    hIPPYlib's own algorithms.

    Parameters
    ----------
    prior
        A `hippylib.LaplacianPrior` or any `hippylib.SqrtPrecisionPDE_Prior`.

    Examples
    --------
    >>> import dolfin as dl
    >>> import hippylib as hp
    >>> space = dl.FunctionSpace(dl.UnitIntervalMesh(6), "Lagrange", 1)
    >>> TunedPrior(hp.LaplacianPrior(space, 1.0, 1.0)).exact_variance().shape
    (7,)
    """

    def __init__(self, prior: Any) -> None:
        if not isinstance(prior, (hp.SqrtPrecisionPDE_Prior, hp.LaplacianPrior)):
            raise InputError(f"a {type(prior).__name__} is not a Laplacian or bi-Laplacian prior.")
        squared = isinstance(prior, hp.SqrtPrecisionPDE_Prior)
        self.Vh, self.M, self.mean = prior.Vh, prior.M, prior.mean
        self.A = prior.A if squared else prior.R
        self.noise_matrix = prior.sqrtM if squared else prior.sqrtR
        operator, mass, root = map(petsc_matrix, (self.A, self.M, self.noise_matrix))
        super().__init__(operator, mass, root, squared)
        self.R = _Operator(self.precision_rows, self.M)
        self.Rsolver = _Operator(self.covariance_rows, self.M)
        self.Msolver = _Operator(lambda rows: self._solve_mass(rows), self.M)

    def init_vector(self, x: Any, dim: int | str) -> None:
        if dim == "noise":
            self.noise_matrix.init_vector(x, 1)
        else:
            self.A.init_vector(x, dim)

    def sample(self, noise: Any, s: Any, add_mean: bool = True) -> None:
        fill(s, self.draw_rows(noise.get_local()[None])[0])
        if add_mean:
            s.axpy(1.0, self.mean)


class _Operator:
    """A map of rows, dressed as a hIPPYlib operator (`mult`) or solver (`solve`)."""

    def __init__(self, apply: Callable[[Array], Array], like: Any) -> None:
        self._apply, self.init_vector, self.mpi_comm = apply, like.init_vector, like.mpi_comm

    def mult(self, x: Any, y: Any) -> None:
        fill(y, self._apply(x.get_local()[None])[0])

    def solve(self, x: Any, b: Any) -> int:
        self.mult(b, x)
        return 1
