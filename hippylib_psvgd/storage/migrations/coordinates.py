"""Recompute the coordinates for unknown factors, which format 2 did not store.

This is the procedure of the release that wrote such checkpoints, and their points mean nothing
under any other. Do not improve it, or use it for anything else.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.optimize import minimize

from ...common import Array, InputError, random_stream
from ...model.hyperparameters.centring import InformedCoefficients, extend_basis, inner
from ...model.hyperparameters.coordinates import (
    ChangeOfVariables,
    Coordinates,
    Factors,
    IntegratedNoise,
)
from ...model.hyperparameters.linearised import Linearised
from ...model.prior import Stretch
from ...model.problem import Problem

MOST_ROUNDS, SETTLED, LONGEST_MOVE, LONGEST = 6, 0.5, 2.0, np.log(1000.0)
REFERENCE_GRID, BEND_STEP, WIDTH, MOST_DETERMINED = 2.0**-7, 0.05, 3.0, 1 / 3
LEAST_EIGENVALUE, BLOCK, MOST_DIRECTIONS = 0.01, 8, 400
MOST_NEWTON_STEPS, MOST_CG_STEPS, MOST_HALVINGS = 40, 100, 12
CG_REDUCTION, CLOSE_ENOUGH, DIFFERENCE_STEP = 0.1, 0.05, 1e-5


def recomputed_coordinates(factors: Factors) -> Coordinates:
    """The checkpoint has counted these solves. All processes of a mesh call this together."""
    lineariser, linearised = _Lineariser(factors.problem, factors.stretch or Stretch()), None
    reference = np.zeros(len(factors.names))
    for _ in range(MOST_ROUNDS):
        logs = factors.logs(reference)[0]
        linearised = lineariser.at(logs, linearised)
        informed = InformedCoefficients.of(factors.problem, factors.stretch, linearised, logs)
        cost = partial(_cost, factors, informed, linearised.rest)
        limits = logs[:, None] + [-LONGEST_MOVE, LONGEST_MOVE]
        limits[1] = limits[1].clip(LONGEST_MOVE - LONGEST, LONGEST - LONGEST_MOVE)
        pairs = zip(factors.priors.values(), limits[factors.slots], strict=True)
        bounds = [prior.inverse(each) for prior, each in pairs]
        with np.errstate(all="ignore"):
            best = minimize(cost, reference, bounds=bounds, jac="3-point").x
        best = np.round(best / REFERENCE_GRID) * REFERENCE_GRID
        reference = best if cost(best) < cost(reference) else reference
        if np.abs(factors.logs(reference)[0] - logs).max() < SETTLED:
            break
    logs = factors.logs(reference)[0]
    law = informed.given(logs)
    if factors.names == ["noise"] and law.n_determined < MOST_DETERMINED * factors.n_noisy:
        return IntegratedNoise(factors.names, law.mean @ informed.basis)

    def second(a: Array, b: Array) -> float:
        same, crossed = (cost(reference + step) + cost(reference - step) for step in (a + b, a - b))
        return (same - crossed) / (2 * BEND_STEP) ** 2

    identity = np.eye(len(reference))
    hessian = np.array([[second(a, b) for a in BEND_STEP * identity] for b in BEND_STEP * identity])
    precision = _at_least(1.0, np.where(np.isfinite(hessian), hessian, 0.0))
    widths = np.minimum(WIDTH * np.sqrt(np.diag(np.linalg.inv(precision))), 1.0)
    curvature = _at_least(0.0, precision * np.outer(widths, widths) - identity)
    return ChangeOfVariables(factors.names, informed, reference, logs, widths, curvature)


def _cost(factors: Factors, informed: InformedCoefficients, rest: float, normals: Array) -> float:
    logs = factors.logs(normals)[0]
    try:
        law = informed.given(logs)
    except np.linalg.LinAlgError:
        return np.inf
    of_noise = rest * np.exp(-2 * logs[2]) + factors.n_noisy * logs[2]
    return 0.5 * normals @ normals - law.log_evidence + of_noise


def _at_least(floor: float, matrix: Array) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return (axes * np.maximum(values, floor)) @ axes.T


class _Lineariser:
    """Inexact Gauss-Newton steps. Fields are deviations from the prior's mean."""

    def __init__(self, problem: Problem, stretch: Stretch) -> None:
        self._problem, self._stretch = problem, stretch
        self._has_curvature = problem.forward.has_curvature
        self._scale, self._log_length, self._noise = 1.0, 0.0, 1.0
        self._field = self._dual = self._gradient = np.zeros(len(problem.space.indices))
        self._cost = np.inf

    def at(self, logs: Array, earlier: Linearised | None) -> Linearised:
        """Linearise at (log τ, log ρ, log s), from where an `earlier` linearisation points."""
        self._scale, self._log_length, self._noise = np.exp(logs[0]), logs[1], np.exp(logs[2])
        self._cost = np.inf
        if earlier is not None and len(earlier.data):
            images = self._covariance(earlier.functionals)
            gram = inner(self._problem.space, earlier.functionals, images)
            weights = np.linalg.solve(gram + self._noise**2 * np.eye(len(gram)), earlier.data)
            self._move_if_better(weights @ images, weights @ earlier.functionals)
        self._move_if_better(0 * self._field, 0 * self._field)
        if not np.isfinite(self._cost):
            raise InputError("the model fails, or gives NaN, at the prior's mean.")
        for _ in range(MOST_NEWTON_STEPS):
            if not self._newton_step():
                break
        return self._decompose()

    def _move_if_better(self, field: Array, dual: Array) -> bool:
        """`dual` is the precision times `field`; carrying it along spares the precision."""
        value, gradient = self._evaluate(field[None])
        cost = 0.5 * inner(self._problem.space, field, dual) - value[0]
        if not (
            cost < self._cost and np.isfinite(inner(self._problem.space, gradient, gradient)).all()
        ):
            return False
        self._field, self._dual, self._gradient, self._cost = field, dual, gradient[0], cost
        return True

    def _newton_step(self) -> bool:
        """Take a step of inexact Gauss-Newton; return whether another is worth taking."""
        before, (step, dual_step) = self._cost, self._conjugate_gradients()
        for length in 0.5 ** np.arange(MOST_HALVINGS):
            if self._move_if_better(self._field + length * step, self._dual + length * dual_step):
                return before - self._cost > CLOSE_ENOUGH
        return False

    def _conjugate_gradients(self) -> tuple[Array, Array]:
        problem, residual = self._problem, self._gradient - self._dual
        step, dual_step, direction, dual_direction = np.zeros((4, len(residual)))
        first = previous = np.inf
        for iteration in range(MOST_CG_STEPS):
            smooth = self._covariance(residual[None])[0]
            square = float(inner(problem.space, residual, smooth))
            first = first if iteration else square
            if square <= CG_REDUCTION**2 * first:
                break
            direction = smooth + square / previous * direction
            dual_direction = residual + square / previous * dual_direction
            length = inner(problem.space, direction, dual_direction) ** 0.5
            action = length * self._hessian(direction[None] / length)[0] + dual_direction
            bend, previous = inner(problem.space, direction, action), square
            if not bend > 0:  # Only a full Hessian can bend down.
                return (step, dual_step) if iteration else (direction / length, residual / length)
            step, dual_step = (
                step + square / bend * direction,
                dual_step + square / bend * dual_direction,
            )
            residual = residual - square / bend * action
        return step, dual_step

    def _decompose(self) -> Linearised:
        """Find the Hessian's range block by block, and its eigenpairs there against the prior."""
        problem = self._problem
        basis = duals = actions = np.zeros((0, len(self._field)))
        while len(basis) < MOST_DIRECTIONS:
            streams = [random_stream(0, "informed", len(basis), i) for i in range(BLOCK)]
            probes = self._scale * self._stretch.apply(
                self._log_length, problem.prior.draw(streams)
            )
            probes = probes - inner(problem.space, probes, duals) @ basis
            new, new_duals = extend_basis(
                problem.space,
                self._covariance,
                basis,
                duals,
                self._hessian(probes),
                LEAST_EIGENVALUE,
            )
            if len(new) == 0:
                break
            basis, duals = np.vstack([basis, new]), np.vstack([duals, new_duals])
            actions = np.vstack([actions, self._hessian(new)])
            if np.trace(inner(problem.space, new, actions[-len(new) :])) < BLOCK * LEAST_EIGENVALUE:
                break
        projected = inner(problem.space, basis, actions)
        eigenvalues, axes = np.linalg.eigh((projected + projected.T) / 2)
        kept = np.flatnonzero(eigenvalues > LEAST_EIGENVALUE)[::-1]
        roots, axes = np.sqrt(eigenvalues[kept]), axes[:, kept].T
        functionals = roots[:, None] * (axes @ duals)
        residuals = axes @ inner(problem.space, basis, self._gradient) / roots
        data = residuals + inner(problem.space, functionals, self._field)
        misfit = self._cost - 0.5 * inner(problem.space, self._field, self._dual)
        rest = max(float(misfit - 0.5 * residuals @ residuals), 0.0)
        return Linearised(self._noise * functionals, self._noise * data, self._noise**2 * rest)

    def _hessian(self, directions: Array) -> Array:
        """Return the actions at the present field. One that fails tells nothing, and is zero."""
        problem = self._problem
        if self._has_curvature:
            actions = problem.curvature(problem.prior.mean + self._field, directions)
            if not problem.space.sum(np.sum(~np.isfinite(actions))):
                return actions / self._noise**2
            self._has_curvature = False
        values, gradients = self._evaluate(self._field + DIFFERENCE_STEP * directions)
        failed = problem.space.sum(np.sum(~np.isfinite(gradients), axis=1)) + ~np.isfinite(values)
        return np.where(failed[:, None], 0.0, (self._gradient - gradients) / DIFFERENCE_STEP)

    def _evaluate(self, fields: Array) -> tuple[Array, Array]:
        values, gradients = self._problem.evaluate(self._problem.prior.mean + fields)
        return values / self._noise**2, gradients / self._noise**2

    def _covariance(self, rows: Array) -> Array:
        smooth = self._problem.prior.covariance(self._stretch.transposed(self._log_length, rows))
        return self._scale**2 * self._stretch.apply(self._log_length, smooth)
