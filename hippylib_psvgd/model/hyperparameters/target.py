"""Put the wrappers for the unknowns together, and map their points back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...common import Array, InputError, random_stream
from ..protocol import Rung, Target
from ..wrapper import Wrapper
from .coordinates import NAMES, Coordinates, Factors, IntegratedNoise
from .factors import Conditional, factor_prior
from .hierarchy import Hierarchy
from .misfits import UnknownNoises
from .noise import UnknownNoise


def with_unknowns(
    adapt: Callable[[bool], Target],
    choose: Callable[[Factors], Coordinates],
    *,
    noise: Any = None,
    prior_scale: Any = None,
    correlation_length: Any = None,
    accelerate: bool = True,
) -> Unknowns:
    """Return the target of a model whose stated noise or prior is right only up to a factor.

    The options are `sample`'s, and `choose` fits the coordinates or recalls them.
    `adapt` makes the stated target, with accelerated solves or without.
    All processes of a mesh call this together.
    """
    several = isinstance(noise, (list, tuple))
    given = zip(NAMES, (prior_scale, correlation_length, None if several else noise), strict=True)
    priors = {name: factor_prior(name, each) for name, each in given if each is not None}
    # A list replaces the stated likelihood, whose start-up check would be solves for nothing.
    stated, noises = adapt(accelerate and not several), None
    target = stated
    if several:
        each = [None if entry is None else factor_prior("noise", entry) for entry in noise]
        target = noises = UnknownNoises(target, each, accelerate)
    if not priors:
        assert noises is not None
        return Unknowns(stated, noises, noises, None, None)
    if "prior_scale" in priors and not target.prior.has_scale:
        raise InputError("prior_scale needs a Gaussian prior, and this one is not.")
    stretch = None if correlation_length is None else target.prior.stretch()
    if correlation_length is not None and stretch is None:
        raise InputError(
            "an unknown correlation length needs a hIPPYlib model with a LaplacianPrior or a "
            "BiLaplacianPrior."
        )
    factors = Factors(target, priors, stretch)
    chosen = choose(factors)
    if isinstance(chosen, IntegratedNoise):
        marginal = UnknownNoise(target, priors["noise"])
        marginal.guess = target.prior.mean + chosen.guess
        return Unknowns(stated, marginal, marginal, None, chosen)
    hierarchy = Hierarchy(factors, chosen)
    return Unknowns(stated, hierarchy, noises, hierarchy, chosen)


class Unknowns(Wrapper):
    """A target, and the way from its points back to what the user asked about.

    Points are rows, with the prior mean included and before `to_user`, as for `evaluate`. The
    methods are collective over the mesh.
    """

    def __init__(
        self,
        stated: Target,
        target: Wrapper,
        noisy: UnknownNoise | UnknownNoises | None,
        hierarchy: Hierarchy | None,
        chosen: Coordinates | None,
    ) -> None:
        super().__init__(target, "")
        self.description, self._noisy, self._hierarchy = target.description, noisy, hierarchy
        self.rows_to_user, self.parameter_target = target.rows_to_user, target.parameter_target
        self.guess, self.controls = target.guess, target.controls
        self.observations = target.observations
        self.stated = stated
        """The user's model as it is, with no factor."""
        self.chosen = chosen
        """The coordinates, where there was a choice: a list of noise factors alone has none."""
        self.coordinates = hierarchy.coordinates if hierarchy else {}
        """The entry of a point that stands for each factor, where one does."""
        self.noise_law = None if self.solves_for_noise else target.inner.likelihood.noise_law
        """That of `chi_squared`, and not of the log-likelihood."""
        self.n_setup_solves = int(self.solves_for_noise)
        """Evaluations that building the target took, beside those of `choose`."""

    def coarse_levels(self) -> list[Rung]:
        return (self.parameter_target or self.inner).likelihood.coarse_levels()

    def around(self, parameter_target: Target) -> Target:
        assert self._hierarchy is not None
        hierarchy = copy.copy(self._hierarchy)
        hierarchy.inner = hierarchy.parameter_target = parameter_target
        hierarchy.batched = parameter_target.likelihood.batched
        hierarchy.has_curvature = parameter_target.likelihood.has_curvature
        return Unknowns(self.stated, hierarchy, None, hierarchy, self.chosen)

    @property
    def solves_for_noise(self) -> bool:
        """Whether `hyperparameters` makes a solve at each point."""
        return isinstance(self._noisy, UnknownNoises)

    def parameters(self, points: Array) -> Array:
        """Return the user's parameter at each point, without the factors' entries. No solves."""
        if self._hierarchy:
            return self._hierarchy.parameters(points)
        return points if self.to_user is None else self.to_user(points, self.space.indices)

    def parameter_points(self, points: Array) -> Array:
        assert self._hierarchy is not None
        fields = self._hierarchy.inner_points(points)
        return np.pad(fields, [(0, 0), (0, points.shape[1] - fields.shape[1])])

    def hyperparameters(
        self,
        points: Array,
        log_likelihoods: Array | None = None,
        streams: Sequence[np.random.Generator] | None = None,
    ) -> dict[str, Conditional]:
        """Return each unknown factor given each point, on every process of the mesh.

        Noise factors that are integrated out take one solve a point, and a stream a point draws
        them. A lone one takes no solve, given this target's `log_likelihoods` at the points.
        """
        found = {}
        if self._hierarchy:
            for name, values in self._hierarchy.factors(points).items():
                found[name] = Conditional(values, np.zeros(len(values)), values)
        if not self._noisy:
            return found
        if self._hierarchy:
            points, log_likelihoods = self._hierarchy.inner_points(points), None
        streams = streams or [random_stream(0, "noise factor")] * len(points)
        return self._noisy.noise(points, log_likelihoods, streams) | found

    def chi_squared(self, points: Array, log_likelihoods: Array, noise: Array | None) -> Array:
        """Return twice the misfit at the inferred `noise` factors, where `noise_law` is set."""
        if self._hierarchy:
            return self._hierarchy.chi_squared(points, log_likelihoods)
        assert isinstance(self._noisy, UnknownNoise)
        assert noise is not None
        return 2 * self._noisy.factor.misfits_at(log_likelihoods) / noise**2
