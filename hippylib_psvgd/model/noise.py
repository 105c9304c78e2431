"""The law of the data, given the predictions: Gaussian, Student-t or gamma, entry by entry.

With the residual r = (prediction - datum) / scale, and the noise s times as large as stated, an
entry costs r²/2s², or (ν + 1)/2 log(1 + r²/νs²). Gamma noise of shape M, with η = datum /
prediction, has r = √M (1 - η) and costs M (η - log η - 1)/s². A whole misfit Φ costs Φ/s².
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.special import betaln, chdtrc, digamma, gammaln, polygamma

from ..common import Array
from .noise_factor import NoiseFactor

GAUSSIAN, STUDENT, GAMMA, WHITE, UNKNOWN_LAW = "Gaussian", "Student-t", "gamma", "white", ""
_AS_GAUSSIAN = 1e6
"""From this shape on, the deviance's moments are χ²'s, and their formulas lose digits."""


@dataclass(frozen=True)
class Noise:
    """Each array has an entry for each prediction. Residuals and predictions are rows."""

    data: Array
    scales: Array
    kinds: Array
    shapes: Array
    """Student's ν, or the gamma law's M."""
    is_misfit: Array
    counts: Array
    """The observations that an entry stands for; 0 for a misfit that is no sum of squares."""
    constants: Array
    """What makes the log-likelihood a log-density of the data; NaN if that is not known."""
    groups: Array
    """Numbered from 0: the parts of a misfit, or the experiments."""
    factor_names: Array
    """Which of the `factors` scales an entry's noise; empty for none."""
    factors: Mapping[str, NoiseFactor] = field(default_factory=dict)
    """Unknown factors on the noise, which are integrated out."""

    @classmethod
    def _of(cls, data: Array, scales: Any, kind: str, shape: float, constants: Any) -> Noise:
        values = data, scales, kind, shape, False, 1, constants, 0, ""
        return cls(*(np.full(len(data), each) for each in values))  # type: ignore[arg-type]

    @classmethod
    def gaussian(cls, data: Array, deviations: Array | float) -> Noise:
        return cls._of(data, deviations, GAUSSIAN, 0.0, -np.log(deviations * np.sqrt(2 * np.pi)))

    @classmethod
    def student(cls, data: Array, scales: Array | float, freedom: float) -> Noise:
        constants = -betaln(0.5, freedom / 2) - np.log(scales * np.sqrt(freedom))
        return cls._of(data, scales, STUDENT, float(freedom), constants)

    @classmethod
    def gamma(cls, data: Array, shape: float) -> Noise:
        constants = shape * np.log(shape) - gammaln(shape) + (shape - 1) * np.log(data)
        return cls._of(data, data / np.sqrt(shape), GAMMA, float(shape), constants)

    @classmethod
    def misfit(cls, count: int = 0, constant: float | None = None, kind: str = GAUSSIAN) -> Noise:
        """One prediction, which is minus a log-likelihood: with a `count`, χ²/2 of so many."""
        constant = np.nan if constant is None else constant
        noise = cls._of(np.zeros(1), 1.0, kind if count else UNKNOWN_LAW, 0.0, constant)
        return replace(noise, is_misfit=np.ones(1, bool), counts=np.array([count]))

    @classmethod
    def joined(cls, parts: Sequence[Noise]) -> Noise:
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in _BY_ENTRY)
        factors = {name: each for part in parts for name, each in part.factors.items()}
        return cls(*arrays, factors=factors)  # type: ignore[misc]

    def in_group(self, group: int) -> Noise:
        return replace(self, groups=np.full(len(self), group))

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, entries: Array) -> Noise:
        """Return the stated noise of some entries."""
        return Noise(*(getattr(self, name)[entries] for name in _BY_ENTRY))

    def stated(self) -> Noise:
        return replace(self, factors={}, factor_names=np.full(len(self), ""))

    def with_factor(self, name: str, prior: Any, entries: Array) -> Noise:
        """Let the noise of these entries be an unknown multiple of the stated one."""
        part = self[entries]
        factor = NoiseFactor(prior, int(part.counts.sum()), part.log_volume)
        names = np.where(entries, name, self.factor_names)
        return replace(self, factor_names=names, factors={**self.factors, name: factor})

    @property
    def n_observations(self) -> int | None:
        """None unless the law of every entry is known."""
        return None if UNKNOWN_LAW in self.kinds else int(self.counts.sum())

    @cached_property
    def is_gaussian(self) -> bool:
        return not (len(self._students) or len(self._gammas))

    @property
    def log_normaliser(self) -> float | None:
        """What the log-likelihood lacks of being a log-density of the data, if that is known."""
        return None if np.isnan(total := self.constants.sum()) else float(total)

    @cached_property
    def order(self) -> Array:
        """The entries by their data: an order that no partition of a mesh changes."""
        keys = self.data / np.where(self.kinds == GAMMA, 1.0, self.scales)
        return np.argsort(keys, kind="stable")

    def residuals(self, predictions: Array) -> Array:
        """A whole misfit is its own residual."""
        residuals = (predictions - self.data) / self.scales
        if len(gammas := self._gammas):
            residuals[..., gammas] *= self.data[gammas] / predictions[..., gammas]
        return residuals

    def predictions(self, residuals: Array) -> Array:
        """Undo `residuals`."""
        predictions = self.data + self.scales * residuals
        if len(gammas := self._gammas):
            predictions[..., gammas] = self.data[gammas] / self._ratios(residuals)
        return predictions

    def slopes(self, residuals: Array) -> Array:
        """Return the residuals' derivatives by the predictions."""
        if not len(gammas := self._gammas):
            return 1 / self.scales
        slopes = np.ones(residuals.shape)
        slopes[..., gammas] = self._ratios(residuals) ** 2
        return slopes / self.scales

    def __call__(self, predictions: Array, logs: Array | None = None) -> tuple[Array, ...]:
        """Return log-likelihoods, and their derivatives by the predictions and by `logs`.

        Each row's noise is exp(`logs`) times the stated one.
        """
        residuals = self.residuals(predictions)
        costs, weights = self._integrated(residuals, logs)
        pulls = weights * np.where(self.is_misfit, 1.0, residuals)
        values = -costs.sum(axis=1) - self._least_misfit
        by_logs: Array = np.zeros(1)
        if logs is not None:
            values += self.log_volume(logs)
            by_logs = self._squares(residuals, costs, weights) + self._volume_slope(logs)
        return values, -pulls * self.slopes(residuals), by_logs

    def weights(self, predictions: Array, logs: Array | None = None) -> Array:
        """Return Gauss-Newton's weights, which are those of reweighted least squares."""
        residuals = self.residuals(predictions)
        return self._integrated(residuals, logs)[1] * self.slopes(residuals) ** 2

    def squares(self, residuals: Array, logs: Array | None = None) -> Array:
        """Return χ², or for other laws what takes its place in the estimate of a noise level."""
        return self._squares(residuals, *self.costs(residuals, _precisions(logs)))

    def costs(self, residuals: Array, precisions: Array | float = 1.0) -> tuple[Array, Array]:
        """Return each entry's cost, where 1/s² is `precisions`, and its weight: slope / r."""
        costs = precisions * np.where(self.is_misfit, residuals, residuals**2 / 2)
        weights = np.full(costs.shape, precisions)
        if len(students := self._students):
            freedoms, squares = self.shapes[students], 2 * costs[..., students]
            costs[..., students] = (freedoms + 1) / 2 * np.log1p(squares / freedoms)
            weights[..., students] *= (freedoms + 1) / (freedoms + squares)
        if len(gammas := self._gammas):
            ratios = self._ratios(residuals)
            excess = self.shapes[gammas] * (ratios - np.log(ratios) - 1)
            costs[..., gammas] = weights[..., gammas] * excess
            weights[..., gammas] /= ratios
        return costs, weights

    def log_volume(self, logs: Array) -> Array:
        """Return what the constant gains if the noise is exp(`logs`) times the stated one."""
        found = -(self.counts.sum() - len(self._gammas)) * logs
        for shape, count in self._gamma_shapes:
            found += count * (_gamma_constant(shape * np.exp(-2 * logs)) - _gamma_constant(shape))
        return found

    def factor_laws(self, residuals: Array) -> Iterator[tuple[str, Array, list[Any]]]:
        """Yield each factor's name, its entries, and its `NoiseFactor.law` given each row."""
        for name, entries, part in self._unknown_parts:
            factor, rows = self.factors[name], residuals[:, entries]
            if len(part._students):
                laws = [factor.law(partial(part._total_costs, each)) for each in rows]
            else:
                laws = [*map(factor.law, part.costs(rows)[0].sum(axis=1))]
            yield name, entries, laws

    def excess_misfits(self, log_likelihoods: Array, logs: Array | None = None) -> Array:
        """Return the sums of the entries' costs, where no factor is integrated out."""
        volume = 0.0 if logs is None else self.log_volume(logs)
        return volume - log_likelihoods - self._least_misfit

    def check(self, excess_misfits: Array) -> tuple[float, float]:
        """Return the deviance over its mean, and how often replicated data would fit worse.

        The deviance is twice the costs, and its law does not depend on the parameter. It is taken
        as a multiple of χ² with the same two moments (Satterthwaite).
        """
        means, variances = 1.0 * self.counts, 2.0 * self.counts
        # A Student term is -(ν + 1) log Beta(ν/2, 1/2).
        half = np.minimum(self.shapes[self._students], _AS_GAUSSIAN) / 2
        means[self._students] = (2 * half + 1) * (digamma(half + 0.5) - digamma(half))
        spread = polygamma(1, half) - polygamma(1, half + 0.5)
        variances[self._students] = (2 * half + 1) ** 2 * spread
        shapes = np.minimum(self.shapes[self._gammas], _AS_GAUSSIAN)
        means[self._gammas] = 2 * shapes * (np.log(shapes) - digamma(shapes))
        variances[self._gammas] = 4 * shapes**2 * (polygamma(1, shapes) - 1 / shapes)
        mean, scale = means.sum(), variances.sum() / (2 * means.sum())
        p_values = chdtrc(mean / scale, np.maximum(2 * excess_misfits, 0.0) / scale)
        return float(2 * excess_misfits.mean() / mean), float(p_values.mean())

    def _integrated(self, residuals: Array, logs: Array | None) -> tuple[Array, Array]:
        """Return `costs`, where the first entry of an unknown factor has that of all of them."""
        costs, weights = self.costs(residuals, _precisions(logs))
        parts = (part for *_, part in self._unknown_parts)
        for part, (_, entries, laws) in zip(parts, self.factor_laws(residuals), strict=True):
            costs[:, entries] = 0.0
            for row, law in enumerate(laws):
                costs[row, entries[0]], precisions = -law.log_likelihood, law.factors**-2.0
                if len(part._students):
                    at_nodes = part.costs(residuals[row, entries], precisions[:, None])[1]
                    weights[row, entries] = law.probabilities @ at_nodes
                else:
                    weights[row, entries] *= law.probabilities @ precisions
        return costs, weights

    def _total_costs(self, residuals: Array, precisions: Array) -> Array:
        return self.costs(residuals, precisions)[0].sum(axis=1)

    def _squares(self, residuals: Array, costs: Array, weights: Array) -> Array:
        return np.where(self.kinds == STUDENT, weights * residuals**2, 2 * costs).sum(axis=1)

    def _volume_slope(self, logs: Array) -> Array:
        found = np.full(logs.shape, float(len(self._gammas) - self.counts.sum()))
        for shape, count in self._gamma_shapes:
            shapes = shape * np.exp(-2 * logs)
            found -= 2 * count * shapes * (np.log(shapes) - digamma(shapes))
        return found

    def _ratios(self, residuals: Array) -> Array:
        return 1 - residuals[..., self._gammas] / np.sqrt(self.shapes[self._gammas])

    @cached_property
    def _students(self) -> Array:
        return np.flatnonzero(self.kinds == STUDENT)

    @cached_property
    def _gammas(self) -> Array:
        return np.flatnonzero(self.kinds == GAMMA)

    @cached_property
    def _gamma_shapes(self) -> list[tuple[float, int]]:
        return [*zip(*np.unique(self.shapes[self._gammas], return_counts=True), strict=True)]

    @cached_property
    def _least_misfit(self) -> float:
        """hIPPYlib's misfit for gamma noise is not zero at a perfect fit."""
        return float(self.shapes[self._gammas] @ (np.log(self.data[self._gammas]) + 1))

    @cached_property
    def _unknown_parts(self) -> list[tuple[str, Array, Noise]]:
        entries = ((name, np.flatnonzero(self.factor_names == name)) for name in self.factors)
        return [(name, each, self[each]) for name, each in entries]


_BY_ENTRY = [each.name for each in fields(Noise)[:-1]]


def gaussian_normaliser(n: int, deviations: Array | float) -> float | None:
    """Return what -χ²/2 lacks of being a log-density, for one deviation or one each."""
    return Noise.gaussian(np.zeros(n), deviations).log_normaliser


def _precisions(logs: Array | None) -> Array | float:
    return 1.0 if logs is None else np.exp(-2 * logs)[:, None]


def _gamma_constant(shapes: Any) -> Any:
    """M log M - M - log Γ(M); by Stirling's series where that would lose digits."""
    exact = shapes * np.log(shapes) - shapes - gammaln(shapes)
    return np.where(shapes < _AS_GAUSSIAN, exact, np.log(shapes / (2 * np.pi)) / 2)
