"""A noise factor for each part of a misfit, still with one forward and adjoint solve."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...common import Array, InputError
from ..protocol import Rung, Target
from ..wrapper import Wrapper
from .factors import LOST, MOST_LOST_MASS, Conditional, first_guess
from .noise import NoiseFactor


class _Part:
    """Integrates a part's noise factor out, and notes the misfit that it was last given."""

    def __init__(self, factor: NoiseFactor) -> None:
        self.factor, self.last_misfit = factor, np.nan

    def __call__(self, misfit: float) -> tuple[float, float]:
        self.last_misfit = misfit
        return self.factor.given(misfit)


class UnknownNoises(Wrapper):
    """A target whose misfit's parts each have a prior for their noise factor, or None."""

    def __init__(self, stated: Target, priors: Sequence[Any], accelerate: bool) -> None:
        parts = _parts(stated.likelihood.part_sizes, priors)
        self._parts = {f"noise[{i}]": part for i, part in enumerate(parts) if part is not None}
        super().__init__(
            stated.with_mapped_parts(parts, accelerate), "unknown noise in each misfit"
        )
        self.observations = self.inner.likelihood.observations
        self.log_offset += sum(part.factor.log_mass for part in self._parts.values())
        dimension = self.space.dimension
        for name, part in self._parts.items():
            prior, count = part.factor.prior, part.factor.n_observations
            lost = prior.cdf(first_guess(prior) * np.exp(-LOST))
            if count <= dimension and lost > MOST_LOST_MASS:
                raise InputError(
                    f"the prior of {name} has {lost:.2%} of its mass next to zero, and "
                    f"{dimension:,} parameters may fit its {count:,} observations exactly. "
                    'Give "unknown", or a prior with a lower bound.'
                )
        value = self.inner.likelihood.evaluate(self.prior.mean[None])[0][0]
        if np.isfinite(value) and np.isnan(self._last_misfits()).any():
            raise InputError(
                "the model's cost does not go through misfit.misfits, so their noise levels "
                "cannot be told apart."
            )

    def coarse_levels(self) -> list[Rung]:
        if self.observations is None:
            return super().coarse_levels()
        return self.inner.likelihood.coarse_levels()

    def noise(
        self, points: Array, log_likelihoods: Array | None, streams: Sequence[np.random.Generator]
    ) -> dict[str, Conditional]:
        """Solve again at each point: the sum of the misfits does not tell its parts."""
        misfits = np.full((len(points), len(self._parts)), np.nan)
        for point, row in zip(points, misfits, strict=True):
            if np.isfinite(self.inner.likelihood.evaluate(point[None])[0][0]):
                row[:] = self._last_misfits()
        return {
            name: part.factor.conditional(column, streams)
            for (name, part), column in zip(self._parts.items(), misfits.T, strict=True)
        }

    def _last_misfits(self) -> list[float]:
        return [part.last_misfit for part in self._parts.values()]


def _parts(sizes: list[int | None] | None, priors: Sequence[Any]) -> list[_Part | None]:
    if sizes is None:
        raise InputError(
            "a list of noise priors needs a hIPPYlib model whose misfit keeps its parts in "
            "`misfits`, as MultiStateMisfit and MisfitTD do. Give this model one prior."
        )
    if len(sizes) != len(priors):
        raise InputError(f"noise has {len(priors)} entries, for {len(sizes)} misfits.")
    parts: list[_Part | None] = [None] * len(sizes)
    for i, (size, prior) in enumerate(zip(sizes, priors, strict=True)):
        if prior is None:
            continue
        if not size:
            raise InputError(
                f"misfit {i} is no DiscreteStateObservation, so its observations cannot be "
                "counted. Give None for its noise."
            )
        parts[i] = _Part(NoiseFactor(prior, size))
    return parts
