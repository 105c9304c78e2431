"""A `hippylib.Model`, or anything that behaves as one, as a `Target`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
import scipy.sparse
from hippylib import PARAMETER, STATE

from ..common import Array, random_stream
from ..fem.vectors import canonical_indices, dof_places, fill
from .acceleration import Acceleration
from .hippylib_accelerated import ComparedSolves, Solves, choose_solves
from .hippylib_guard import compiling_on, forget_failure, guarded, is_failed_solve
from .hippylib_hessian import has_incremental_solves
from .hippylib_misfit import add_residual_slopes, count_observations, standardised_data
from .hippylib_noise import log_normaliser, noise_law, standardised_residuals
from .hippylib_own import MODEL_METHODS
from .hippylib_prior import PriorRows, overrides
from .noise_laws import CONTINUOUS
from .protocol import Places


class HippylibTarget:
    to_user: Callable[[Array, Array], Array] | None = None
    rows_to_user: Callable[[Array], Array] | None = None
    parameter_target: Any = None
    controls: Any = None
    guess: Array | None = None
    batched = False

    def __init__(self, model: Any, accelerate: bool) -> None:
        self._model, self._accelerate = model, accelerate
        self._template = model.generate_vector(PARAMETER)
        self.mesh_comm, self.dimension = self._template.mpi_comm(), self._template.size()
        self._space = _parameter_space(model, self.dimension)
        canonical = self._dofs = np.arange(*self._template.local_range())
        if self._space is not None:
            canonical = canonical_indices(self._space)
        self._order = np.argsort(canonical)
        self._inverse_order = np.argsort(self._order)
        self.indices = canonical[self._order]

        self._prior = PriorRows(model.prior, self._template, canonical, accelerate)
        self.prior_mean = self.unwrap(model.prior.mean)
        self.n_observations = self.log_normaliser = self.observed = self.noise_law = None
        if not overrides(model, hp.Model, ("cost",)):
            self.noise_law = noise_law(model.misfit)
            self.n_observations = count_observations(model.misfit)
            self.log_normaliser = log_normaliser(model.misfit)
        if self.n_observations and not overrides(model, hp.Model, MODEL_METHODS):
            self.observed = standardised_data(model.misfit, self.mesh_comm)
        self.has_curvature = has_incremental_solves(model)
        self._acceleration = Acceleration()
        self.acceleration: Acceleration | None = self._acceleration
        self._solves, path = self._choose_solves()
        if isinstance(self._solves, ComparedSolves):
            self._acceleration.description = path
        self.path = f"{path}; {self._prior.path}"

    def _choose_solves(self, reread: bool = False) -> tuple[Solves, str]:
        def draw() -> Array:
            return self._prior.draw([random_stream(0, "start-up check")])[0]

        with guarded(self._model, self.mesh_comm):
            return choose_solves(
                self._model, self.mesh_comm, self._accelerate, draw, self._acceleration, reread
            )

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        log_likelihood, gradients = np.full(len(points), np.nan), np.zeros(points.shape)
        with guarded(self._model, self.mesh_comm):
            for i, point in enumerate(points):
                try:
                    cost, gradient = self._solves.cost_and_gradient(point[self._inverse_order])
                    log_likelihood[i], gradients[i] = -cost, -gradient[self._order]
                except Exception as error:
                    self._survive(error)
        return log_likelihood, gradients

    def curvature(self, point: Array, directions: Array) -> Array:
        """Apply the misfit's Gauss-Newton Hessian at `point` to each row; NaN marks a failure."""
        rows = directions.take(self._inverse_order, axis=1)
        with guarded(self._model, self.mesh_comm):
            try:
                actions = self._solves.curvature(point[self._inverse_order], rows)
            except Exception:  # Incremental solves are optional, so any fault in them is survived.
                forget_failure(getattr(self._model, "problem", None))
                return np.full(directions.shape, np.nan)
        return actions.take(self._order, axis=1)

    def residuals(self, point: Array) -> Array | None:
        """Return every observation's (prediction - datum) / deviation; NaN for a failed solve."""
        if self.noise_law is None or CONTINUOUS in self.noise_law.kinds:
            return None
        with guarded(self._model, self.mesh_comm):
            try:
                x = self._solves.solve(point[self._inverse_order])
            except Exception as error:
                self._survive(error)
                return np.full(self.noise_law.n_observations, np.nan)
        return standardised_residuals(self._model.misfit, x[STATE])

    def pull_back(self, point: Array, weights: Array) -> Array:
        gradients = np.full((len(weights), len(point)), np.nan)
        parameter, slopes = point[self._inverse_order], self._spare_state
        with guarded(self._model, self.mesh_comm):
            try:
                for row, gradient in zip(weights, gradients, strict=True):
                    slopes.zero()
                    add_residual_slopes(self._model.misfit, row, slopes)
                    gradient[:] = self._solves.pull_back(parameter, slopes)[self._order]
            except Exception as error:
                self._survive(error)
        return gradients

    @cached_property
    def _spare_state(self) -> Any:
        return self._model.generate_vector(STATE)

    def _survive(self, error: Exception) -> None:
        """Get ready for the next solve after a failed one; raise any other error."""
        if not is_failed_solve(error):
            raise error
        forget_failure(getattr(self._model, "problem", None))

    def draw(self, streams: Sequence[np.random.Generator]) -> Array:
        return self._prior.draw(streams).take(self._order, axis=1)

    def covariance(self, rows: Array) -> Array:
        return self._prior.covariance(rows.take(self._inverse_order, 1)).take(self._order, 1)

    def precision(self, rows: Array) -> Array:
        return self._prior.precision(rows.take(self._inverse_order, 1)).take(self._order, 1)

    def exact_prior_variance(self) -> Array | None:
        variance = self._prior.exact_variance()
        return None if variance is None else variance[self._order]

    def places(self) -> Places:
        coordinates, components = np.zeros((len(self._dofs), 0)), np.zeros(len(self._dofs), int)
        if self._space is not None:
            coordinates, components = dof_places(self._space)
        return Places(self._dofs[self._order], coordinates[self._order], components[self._order])

    def interpolation_from(self, other: HippylibTarget) -> Any:
        """Return this process's rows of the map from the other's parameter, if dolfin has one."""
        try:
            matrix = dl.PETScDMCollection.create_transfer_matrix(other._space, self._space).mat()
        except RuntimeError:  # It takes two spaces of point values, of one shape.
            return None
        starts, columns, values = matrix.getValuesCSR()
        canonical = np.concatenate(self.mesh_comm.allgather(other.indices[other._inverse_order]))
        shape = (len(self.indices), other.dimension)
        return scipy.sparse.csr_matrix((values, canonical[columns], starts), shape)[self._order]

    def wrap(self, row: Array) -> Any:
        return fill(self._template.copy(), row[self._inverse_order])

    def unwrap(self, vector: Any) -> Array:
        return vector.get_local()[self._order]

    def as_function(self, quantity: Any) -> Callable[[Any], Any]:
        function = getattr(quantity, "reduced_eval", quantity)
        if not callable(function) and hasattr(quantity, "eval"):
            # The user may have changed a source or a boundary value, to make a prediction.
            solves = self._choose_solves(reread=True)[0]
            solve = (
                solves.solve_with_spot_checks
                if isinstance(solves, ComparedSolves)
                else solves.solve
            )

            def function(parameter: Any) -> Any:
                with guarded(self._model, self.mesh_comm):
                    x = solve(parameter.get_local())
                return quantity.eval(x)

        def on_this_mesh(parameter: Any) -> Any:
            with compiling_on(self.mesh_comm):
                return function(parameter)

        return on_this_mesh if callable(function) else quantity

    def low_rank_gaussian(self, mean: Array, curvatures: Array, basis: Array) -> Any:
        """Return a `GaussianLRPosterior` whose Hessian has these eigenpairs against the prior."""
        if len(basis) == 0:  # A MultiVector cannot be empty.
            curvatures, basis = np.zeros(1), np.zeros((1, len(mean)))
        vectors = hp.MultiVector(self._template, len(basis))
        for i, row in enumerate(basis):
            vectors[i].axpy(1.0, self.wrap(row))
        gaussian = hp.GaussianLRPosterior(self._model.prior, curvatures, vectors)
        gaussian.mean = self.wrap(mean)  # hIPPYlib 3.2 drops its mean= argument.
        return gaussian


def _parameter_space(model: Any, dimension: int) -> Any:
    spaces = getattr(getattr(model, "problem", model), "Vh", None)
    listed = spaces[PARAMETER] if isinstance(spaces, (list, tuple)) else None
    for space in (listed, getattr(model.prior, "Vh", None)):
        if isinstance(space, dl.FunctionSpace) and space.dim() == dimension:
            return space
    return None
