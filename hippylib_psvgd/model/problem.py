"""A Bayesian inverse problem in four parts. An ability replaces one part, and leaves the rest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..common import Array
from .forward import Forward
from .noise import Noise
from .prior import Prior
from .space import Space
from .transform import Transform


@dataclass(frozen=True)
class Problem:
    """Points are rows of latent variables on the `space`, with the prior's mean included."""

    space: Space
    prior: Prior
    transform: Transform
    forward: Forward
    noise: Noise
    description: str = ""
    """One line on how the model is evaluated."""
    shown: Transform | None = None
    """The transform of the results, if `forward` is a surrogate that has a part of it inside."""
    guess: Array | None = None
    """A point near the MAP point, if one is known."""
    coordinates: Any = None
    """What was chosen for the hyperparameters, which a checkpoint must recall."""

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return log-likelihoods (n,) and their gradients (n, d).

        NaN marks a failed solve, and -inf a point that the model rules out.
        """
        values, by_log_noises = np.full(len(points), np.nan), np.zeros(len(points))
        with np.errstate(all="ignore"):
            mapped = self.transform(points, self.parameter_space)
            if (ruled_out := np.isneginf(mapped.log_jacobians)).any():
                gradients, values[:] = np.zeros(points.shape), -np.inf
                if not ruled_out.all():
                    values[~ruled_out], gradients[~ruled_out] = self.evaluate(points[~ruled_out])
                return values, gradients

            def slopes_of(rows: slice, predictions: Array) -> Array:
                logs = None if mapped.log_noises is None else mapped.log_noises[rows]
                values[rows], slopes, by_log_noises[rows] = self.noise(predictions, logs)
                return slopes

            gradients = self.forward.gradients(mapped.parameters, slopes_of)
            return values + mapped.log_jacobians, mapped.pull_back(gradients, by_log_noises)

    def curvature(self, point: Array, directions: Array) -> Array:
        """Return Gauss-Newton actions of minus the log-likelihood at a point; NaN if they fail."""
        scaling = self.transform.scaling
        logs = scaling.logs[2:] if scaling and scaling.logs[2] else None
        with np.errstate(all="ignore"):
            parameter, push, pull = self.transform.linearised(point, self.parameter_space)
            actions = self.forward.curvature(
                parameter, push(directions), lambda found: self.noise.weights(found[None], logs)[0]
            )
            return pull(actions) + scaling.curvature(directions) if scaling else pull(actions)

    def residuals(self, points: Array) -> Array:
        """Return the predictions' residuals, at the stated noise."""
        with np.errstate(all="ignore"):
            parameters = self.transform(points, self.parameter_space).parameters
            return self.noise.residuals(self.forward.predict(parameters))

    def pull_back(self, point: Array, weights: Array) -> Array:
        """Return the gradient of each row of `weights` times the residuals."""
        at = 0 * self.noise.data if self.noise.is_gaussian else self.residuals(point[None])
        with np.errstate(all="ignore"):
            parameter, _, pull = self.transform.linearised(point, self.parameter_space)
            return pull(self.forward.pull_back(parameter, weights * self.noise.slopes(at)))

    def parameters(self, points: Array) -> Array:
        """Return the user's parameter at each point, without any hyperparameters' entries."""
        return self.to_user(points, self.parameter_space).parameters

    @property
    def to_user(self) -> Transform:
        return self.shown or self.transform

    @property
    def parameter_space(self) -> Space:
        return self.transform.scaling.field_space if self.transform.scaling else self.space

    @property
    def has_hyperparameters(self) -> bool:
        return bool(self.transform.scaling or self.noise.factors)

    def of_the_field(self) -> Problem:
        """Return the problem whose points have no entries for hyperparameters."""
        if (scaling := self.transform.scaling) is None:
            return self
        parts: dict[str, Any] = {"space": scaling.field_space, "prior": scaling.field_prior}
        return replace(self, **parts, transform=Transform(self.transform.entrywise), guess=None)

    def stated(self) -> Problem:
        """Return the user's model as it is, with no hyperparameter."""
        return replace(self.of_the_field(), noise=self.noise.stated(), guess=None)

    def remarking(self, remark: str) -> Problem:
        return replace(self, description=f"{self.description}; {remark}")

    @property
    def path(self) -> str:
        """`summary["path"]`: the description, which says so if accelerated solves were given up."""
        acceleration = self.forward.acceleration
        return acceleration.corrected(self.description) if acceleration else self.description
