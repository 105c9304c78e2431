"""A noise factor for each part of a hIPPYlib misfit, still with one forward and adjoint solve.

The adjoint's right-hand side must weigh the parts, so the factors go into a copy of the misfit.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import Array, InputError
from ..mapped import MappedModel
from ..noise_laws import IntegratedMisfit
from ..protocol import Target
from ..wrapper import Wrapper
from .factors import Conditional
from .noise import NoiseFactor


class _MarginalMisfit(IntegratedMisfit):
    """A Gaussian `part` of a misfit, with its noise factor integrated out."""

    def __init__(self, part: Any, factor: NoiseFactor) -> None:
        super().__init__(part)
        self._part, self.factor = part, factor
        self.last_misfit = self._weight = np.nan

    def cost(self, x: list[Any]) -> float:
        self.last_misfit = self._part.cost(x)
        return -self.factor.given(self.last_misfit)[0]

    def grad(self, i: int, x: list[Any], out: Any) -> None:
        self._part.grad(i, x, out)
        out *= self.factor.given(self._part.cost(x))[1]

    def setLinearizationPoint(self, x: list[Any], gauss_newton_approx: bool = False) -> None:
        self._part.setLinearizationPoint(x, gauss_newton_approx)
        self._weight = self.factor.given(self._part.cost(x))[1]

    def apply_ij(self, i: int, j: int, direction: Any, out: Any) -> None:
        self._part.apply_ij(i, j, direction, out)
        out *= self._weight


class UnknownNoises(Wrapper):
    """A model whose `misfit.misfits` each have a prior for their noise factor, or None."""

    def __init__(self, model: Any, priors: Sequence[Any], adapt: Callable[[Any], Target]) -> None:
        self._parts: dict[str, _MarginalMisfit] = {}
        super().__init__(adapt(self._marginal(model, priors)), "unknown noise in each misfit")
        value = self.inner.evaluate(self.prior_mean[None])[0][0]
        if np.isfinite(value) and np.isnan(self._last_misfits()).any():
            raise InputError(
                "the model's cost does not go through misfit.misfits, so their noise levels "
                "cannot be told apart."
            )

    def noise(
        self, points: Array, log_likelihoods: Array | None, streams: Sequence[np.random.Generator]
    ) -> dict[str, Conditional]:
        """Solve again at each point: the sum of the misfits does not tell its parts."""
        misfits = np.full((len(points), len(self._parts)), np.nan)
        for point, row in zip(points, misfits, strict=True):
            if np.isfinite(self.inner.evaluate(point[None])[0][0]):
                row[:] = self._last_misfits()
        return {
            name: part.factor.conditional(column, streams)
            for (name, part), column in zip(self._parts.items(), misfits.T, strict=True)
        }

    def _last_misfits(self) -> list[float]:
        return [part.last_misfit for part in self._parts.values()]

    def _marginal(self, model: Any, priors: Sequence[Any]) -> Any:
        if isinstance(model, MappedModel):
            return replace(model, model=self._marginal(model.model, priors))
        parts = getattr(getattr(model, "misfit", None), "misfits", None)
        if not isinstance(parts, (list, tuple)):
            raise InputError(
                "a list of noise priors needs a hIPPYlib model whose misfit keeps its parts in "
                "`misfits`, as MultiStateMisfit and MisfitTD do. Give this model one prior."
            )
        if len(parts) != len(priors):
            raise InputError(f"noise has {len(priors)} entries, for {len(parts)} misfits.")
        from ..hippylib_misfit import count_observations

        model = copy.copy(model)
        model.misfit = copy.copy(model.misfit)
        model.misfit.misfits = list(parts)
        for i, prior in enumerate(priors):
            if prior is None:
                continue
            if not (count := count_observations(parts[i])):
                raise InputError(
                    f"misfit {i} is no DiscreteStateObservation, so its observations cannot be "
                    "counted. Give None for its noise."
                )
            marginal = _MarginalMisfit(parts[i], NoiseFactor(prior, count))
            model.misfit.misfits[i] = self._parts[f"noise[{i}]"] = marginal
        return model
