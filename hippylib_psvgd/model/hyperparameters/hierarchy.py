"""Unknown factors τ on the prior's deviation, ρ on its correlation length, and s on the noise.

Each factor is a function of a standard normal θ. A point is (x, η), where x has the stated prior
and η is θ, shifted to a reference and narrowed, so that draws of this target's prior are sane.
The field is m = τ L(ρ) y, where y is x with its informed coefficients moved from their law at the
reference to their law at θ (see `centring`). What the data pin down thus stays put as θ changes,
and the rest scales with the prior. For a linear model, x and θ are independent in the posterior,
however sharp the data and fine the mesh. The Jacobian is part of the log-likelihood, so the
posterior and the evidence are exact for any model.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...common import Array
from ..protocol import Stretch
from ..wrapper import Wrapper
from .centring import Law, inner
from .controls import ScaleControls
from .coordinates import ChangeOfVariables, Factors
from .extended import ExtendedPrior, ExtendedSpace
from .noise import check_sum_of_squares

LONGEST = np.log(1000.0)
"""A ρ further from 1 is ruled out: a Laplacian prior's map costs in proportion to it."""


@dataclass(frozen=True)
class _Mapped:
    """The steps from one point to its field."""

    own: Array
    logs: Array
    slopes: Array
    law: Law
    white: Array
    before: Array
    after: Array
    draw: Array
    field: Array
    correction: float


class Hierarchy(Wrapper):
    """η follows x in a point. Building this takes no solve."""

    def __init__(self, factors: Factors, change: ChangeOfVariables) -> None:
        inner, priors = factors.target, factors.priors
        super().__init__(inner, "unknown " + " and ".join(priors).replace("_", " "))
        self._priors, self._logs, self._slots = priors, factors.logs, factors.slots
        self._stretch, self._n_noisy = factors.stretch or Stretch(), factors.n_noisy
        self.space = space = ExtendedSpace(inner.space, len(priors))
        self.prior = ExtendedPrior(inner.prior, space)
        self._width, self._n_own = space.width, space.n_own
        self.coordinates = {name: inner.space.dimension + i for i, name in enumerate(priors)}
        self.to_user = self.n_observations = self.noise_law = None
        self.parameter_target = inner
        self.rows_to_user = lambda rows: np.pad(self.parameters(rows), [(0, 0), (0, self._n_own)])

        self._informed, self._bend = change.informed, change.curvature
        self.reference, self._widths = change.reference, change.widths
        self._reference_logs = change.reference_logs
        self._reference_law = self._informed.given(self._reference_logs)
        middle = self._reference_law.mean @ self._informed.basis
        self.guess = self.prior.mean + np.append(middle, np.zeros(self._n_own))
        if "prior_scale" in priors:
            rate = self._logs(self.reference)[1][0] * self._widths[0]
            self.controls = ScaleControls(self.coordinates["prior_scale"], float(rate))

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.zeros(points.shape)
        mapped = {i: each for i, each in enumerate(map(self._map, points)) if each is not None}
        if mapped:
            fields = np.array([each.field for each in mapped.values()])
            stated, slopes = self.inner.likelihood.evaluate(self.inner.prior.mean + fields)
            if self._n_noisy:
                check_sum_of_squares(stated)
            for (i, each), value, slope in zip(mapped.items(), stated, slopes, strict=True):
                values[i] = value
                if np.isfinite(value):
                    with np.errstate(all="ignore"):
                        weight = np.exp(-2 * each.logs[2])
                        values[i] = weight * value + each.correction
                        gradients[i] = self._pull_back(each, weight * value, weight * slope)
        return values, gradients

    def curvature(self, point: Array, directions: Array) -> Array:
        """Return the blocks of x and of η; for a linear model there is none between them."""
        if (mapped := self._map(point)) is None:
            return np.full(directions.shape, np.nan)
        log_scale, log_length, log_noise = self._reference_logs
        steps = self._stretch.apply(log_length, directions[:, : self._width])
        actions = self.inner.likelihood.curvature(self.inner.prior.mean + mapped.field, steps)
        actions = np.exp(2 * (log_scale - log_noise)) * self._stretch.transposed(
            log_length, actions
        )
        own = self._bend[: self._n_own, : self._n_own]
        return np.hstack([actions, directions[:, self._width :] @ own])

    def residuals(self, point: Array) -> Array | None:
        stated = self.inner.likelihood.residuals(self.inner_points(point[None])[0])
        return None if stated is None else stated / self.factors(point[None]).get("noise", 1.0)

    def inner_points(self, points: Array) -> Array:
        fields = np.full((len(points), self._width), np.nan)
        for i, mapped in enumerate(map(self._map, points)):
            if mapped is not None:
                fields[i] = mapped.field
        return self.inner.prior.mean + fields

    def parameters(self, points: Array) -> Array:
        fields, to_user = self.inner_points(points), self.inner.to_user
        return fields if to_user is None else to_user(fields, self.inner.space.indices)

    def chi_squared(self, points: Array, log_likelihoods: Array) -> Array:
        """Return χ² at each point's own noise level, with no solve."""
        corrections = [
            np.nan if each is None else each.correction for each in map(self._map, points)
        ]
        return -2 * (log_likelihoods - corrections)

    def factors(self, points: Array) -> dict[str, Array]:
        columns = zip(self._priors.items(), self._normals(self._own(points)).T, strict=True)
        return {name: np.exp(prior(normal)[0]) for (name, prior), normal in columns}

    def _normals(self, own: Array) -> Array:
        return self.reference + self._widths * own

    def _own(self, points: Array) -> Array:
        """Return η on every process of the mesh; the first holds it."""
        normals = np.zeros((len(points), len(self._priors)))
        normals[:, : self._n_own] = points[:, self._width :]
        return self.space.sum(normals)

    def _map(self, point: Array) -> _Mapped | None:
        """Return None where θ is too far out for the arithmetic."""
        own = self._own(point[None])[0]
        normals = self._normals(own)
        logs, slopes = self._logs(normals)
        if not (np.isfinite([logs, slopes]).all() and abs(logs[1]) <= LONGEST):
            return None
        informed, draw = self._informed, point[: self._width] - self.inner.prior.mean
        before = inner(self, informed.duals, draw)
        try:
            with np.errstate(all="ignore"):
                law, white = informed.given(logs), self._reference_law.whiten(before)
                after = law.colour(white)
                draw = draw + (after - before) @ informed.basis
                field = np.exp(logs[0]) * self._stretch.apply(logs[1], draw[None])[0]
                correction = 0.5 * (before @ before - after @ after)
        except np.linalg.LinAlgError:
            return None
        correction += self._reference_law.log_determinant - law.log_determinant
        correction -= self._n_noisy * logs[2]
        correction += 0.5 * (own @ own - normals @ normals) + np.log(self._widths).sum()
        return _Mapped(own, logs, slopes, law, white, before, after, draw, field, correction)

    def _pull_back(self, mapped: _Mapped, value: float, in_field: Array) -> Array:
        """Return the gradient in (x, η), given the log-likelihood at s and its gradient in m."""
        informed, scale, log_length = self._informed, np.exp(mapped.logs[0]), mapped.logs[1]
        in_draw = scale * self._stretch.transposed(log_length, in_field[None])[0]
        in_after = inner(self, informed.basis, in_draw)
        in_white, in_logs = mapped.law.pull_back(mapped.white, in_after - mapped.after)
        in_before: Array = self._reference_law.root @ in_white + mapped.before - in_after
        along_length = scale * self._stretch.derivative(log_length, mapped.draw[None])[0]
        in_logs[:2] += inner(self, np.array([mapped.field, along_length]), in_field)
        in_logs[2] -= 2 * value + self._n_noisy
        in_normals = (in_logs * mapped.slopes)[self._slots] - self._normals(mapped.own)
        in_own = self._widths * in_normals + mapped.own
        return np.append(in_draw + in_before @ informed.duals, in_own[: self._n_own])
