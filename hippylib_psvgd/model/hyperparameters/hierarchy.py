"""Unknown factors τ on the prior's deviation, ρ on its correlation length, and s on the noise.

Each factor is a function of a standard normal θ. A point is (x, η), where x has the stated prior
and η is θ, shifted to a reference and narrowed, so that draws of this problem's prior are sane.
The field is m = τ L(ρ) y, where y is x with its informed coefficients moved from their law at the
reference to their law at θ (see `centring`). What the data pin down thus stays put as θ changes,
and the rest scales with the prior. For a linear model, x and θ are independent in the posterior,
however sharp the data and fine the mesh. The Jacobian is part of the log-likelihood, so the
posterior and the evidence are exact for any model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ..problem import Problem
from ..transform import Mapped, Scaling
from .centring import Law, inner
from .coordinates import ChangeOfVariables, Factors
from .extended import ExtendedPrior, ExtendedSpace

LONGEST = np.log(1000.0)
"""A ρ further from 1 is ruled out: a Laplacian prior's map costs in proportion to it."""


@dataclass(frozen=True)
class _Steps:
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


class Hierarchy(Scaling):
    """η follows x in a point. As a `Scaling` it has the reference's values. It takes no solve."""

    def __init__(self, factors: Factors, change: ChangeOfVariables) -> None:
        field = factors.problem
        super().__init__(field.prior, field.space, factors.stretch, change.reference_logs)
        self.factors, self.change, self._informed = factors, change, change.informed
        self.space = ExtendedSpace(field.space, len(factors.priors))
        self.prior = ExtendedPrior(field.prior, self.space)
        self._width, self._n_own = self.space.width, self.space.n_own
        self._reference_law = self._informed.given(self.logs)
        self.entries = {name: field.space.dimension + i for i, name in enumerate(factors.names)}
        """The entry of a point that stands for each factor."""

    def on(self, problem: Problem) -> Problem:
        """Return a problem of the field with these hyperparameters."""
        middle = self.padded(self._reference_law.mean[None] @ self._informed.basis)[0]
        return replace(
            problem,
            space=self.space,
            prior=self.prior,
            transform=replace(problem.transform, scaling=self),
            shown=problem.shown and replace(problem.shown, scaling=self),
            guess=self.prior.mean + middle,
        )

    def padded(self, fields: Array) -> Array:
        return np.pad(fields, [(0, 0), (0, self._n_own)])

    def __call__(self, points: Array) -> Mapped:
        steps = {i: each for i, each in enumerate(map(self._map, points)) if each is not None}
        fields = np.full((len(points), self._width), np.nan)
        log_noises, corrections = np.zeros(len(points)), np.full(len(points), -np.inf)
        for i, each in steps.items():
            fields[i], log_noises[i], corrections[i] = each.field, each.logs[2], each.correction

        def pull_back(gradients: Array, by_log_noises: Array) -> Array:
            found = np.full(points.shape, np.nan)
            for i in np.flatnonzero(self.space.sum(np.sum(~np.isfinite(gradients), axis=1)) == 0):
                found[i] = self._pull_back(steps[i], by_log_noises[i], gradients[i])
            return found

        noises = log_noises if "noise" in self.entries else None
        return Mapped(self.field_prior.mean + fields, pull_back, noises, corrections)

    def push(self, directions: Array) -> Array:
        return super().push(directions[:, : self._width])

    def pull(self, rows: Array) -> Array:
        return self.padded(super().pull(rows))

    def curvature(self, directions: Array) -> Array:
        """Return the block of η; for a linear model there is none between it and x."""
        own = directions[:, self._width :] @ self.change.curvature[: self._n_own, : self._n_own]
        return np.pad(own, [(0, 0), (self._width, 0)])

    def latent(self, fields: Array) -> Array:
        """Return the x that gives these fields, less the prior's mean, at the reference."""
        return self.stretch.inverse(self.logs[1], fields) / np.exp(self.logs[0])

    def values(self, points: Array) -> dict[str, Array]:
        columns = zip(self.factors.priors.items(), self._normals(self._own(points)).T, strict=True)
        return {name: np.exp(prior(normal)[0]) for (name, prior), normal in columns}

    def log_scale(self, own: Array) -> tuple[Array, Array]:
        """Return an unknown log τ at values of its η, and its slopes."""
        reference, width = self.change.reference[0], self.change.widths[0]
        logs, slopes = self.factors.priors["prior_scale"](reference + width * own)
        return logs, width * slopes

    def _normals(self, own: Array) -> Array:
        return self.change.reference + self.change.widths * own

    def _own(self, points: Array) -> Array:
        """Return η on every process of the mesh; the first holds it."""
        normals = np.zeros((len(points), len(self.entries)))
        normals[:, : self._n_own] = points[:, self._width :]
        return self.space.sum(normals)

    def _map(self, point: Array) -> _Steps | None:
        """Return None where θ is too far out for the arithmetic."""
        own = self._own(point[None])[0]
        normals = self._normals(own)
        logs, slopes = self.factors.logs(normals)
        if not (np.isfinite([logs, slopes]).all() and abs(logs[1]) <= LONGEST):
            return None
        informed, draw = self._informed, point[: self._width] - self.field_prior.mean
        before = inner(self.space, informed.duals, draw)
        try:
            with np.errstate(all="ignore"):
                law, white = informed.given(logs), self._reference_law.whiten(before)
                after = law.colour(white)
                draw = draw + (after - before) @ informed.basis
                field = np.exp(logs[0]) * self.stretch.apply(logs[1], draw[None])[0]
                correction = 0.5 * (before @ before - after @ after)
        except np.linalg.LinAlgError:
            return None
        correction += self._reference_law.log_determinant - law.log_determinant
        correction += 0.5 * (own @ own - normals @ normals) + np.log(self.change.widths).sum()
        return _Steps(own, logs, slopes, law, white, before, after, draw, field, correction)

    def _pull_back(self, steps: _Steps, by_log_noise: float, in_field: Array) -> Array:
        """Return the gradient in (x, η), given the log-likelihood's by log s and by m."""
        informed, scale, log_length = self._informed, np.exp(steps.logs[0]), steps.logs[1]
        in_draw = scale * self.stretch.transposed(log_length, in_field[None])[0]
        in_after = inner(self.space, informed.basis, in_draw)
        in_white, in_logs = steps.law.pull_back(steps.white, in_after - steps.after)
        in_before: Array = self._reference_law.root @ in_white + steps.before - in_after
        along_length = scale * self.stretch.derivative(log_length, steps.draw[None])[0]
        in_logs[:2] += inner(self.space, np.array([steps.field, along_length]), in_field)
        in_logs[2] += by_log_noise
        in_normals = (in_logs * steps.slopes)[self.factors.slots] - self._normals(steps.own)
        in_own = self.change.widths * in_normals + steps.own
        return np.append(in_draw + in_before @ informed.duals, in_own[: self._n_own])
