"""The law of each observation at each kept draw, in the order and the units of the user's data."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import Array, InputError, random_stream
from ...model.hyperpriors import factor_prior
from ...model.noise import GAMMA, STUDENT, Noise
from ...model.problem import Problem
from .kept import KeptDraws


@dataclass(frozen=True)
class Observations:
    """Those that a model shows one by one."""

    noise: Noise
    entries: Array
    """Each one's place among the predictions."""
    units: Array
    """What a prediction is multiplied by to be in the observation's own unit."""

    @classmethod
    def of(cls, problem: Problem) -> Observations:
        noise = problem.noise
        if noise.is_misfit.all():
            raise InputError(
                "this needs each observation's residual, which the model's misfit does not show. "
                "Use point observations, or forward_model."
            )
        entries, units = problem.forward.as_given or (np.arange(len(noise)), np.ones(len(noise)))
        are_shown = ~noise.is_misfit[entries]
        return cls(noise, entries[are_shown], units[are_shown])

    @property
    def data(self) -> Array:
        return self.noise.data[self.entries] * self.units

    def law(self, i: int, predictions: Array, factors: Array) -> tuple[Any, dict[str, Any]]:
        """Return the i-th one's distribution of scipy.stats, and its arguments at each draw."""
        import scipy.stats  # Slow to import, and seldom needed.

        noise, entry, unit = self.noise, self.entries[i], self.units[i]
        mean, factor = predictions[:, entry] * unit, factors[:, noise.groups[entry]]
        if noise.kinds[entry] == GAMMA:
            shape = noise.shapes[entry] / factor**2
            return scipy.stats.gamma, {"a": shape, "scale": mean / shape}
        given = {"loc": mean, "scale": factor * noise.scales[entry] * unit}
        if noise.kinds[entry] == STUDENT:
            return scipy.stats.t, given | {"df": noise.shapes[entry]}
        return scipy.stats.norm, given


def noise_factors(kept: KeptDraws, predictions: Array) -> Array:
    """Return a draw of each group's factor on the noise beside each kept draw; 1 if it is known."""
    noise = kept.problem.noise
    found = np.ones((len(predictions), noise.groups.max() + 1))
    for name, stored in kept.record.hyperparameters.items():
        if name == "noise" and STUDENT not in noise.kinds:
            found[:] = stored.values[kept.rows, None]
        elif name.startswith("noise"):  # Those took a solve, and are stored for some draws only.
            given, groups = kept.reruns.hyperpriors()["noise"], np.arange(found.shape[1])
            if name != "noise":
                groups = np.array([int(name[6:-1])])
                given = given[groups[0]]
            entries = np.isin(noise.groups, groups)
            unknown = noise.with_factor(name, factor_prior("noise", given), entries)
            *_, laws = next(unknown.factor_laws(noise.residuals(predictions)))
            for each, law, row in zip(found, laws, kept.rows.tolist(), strict=True):
                each[groups] = law.figures(random_stream(0, name, row))[2]
    return found


def log_densities_and_replicates(
    kept: KeptDraws, observations: Observations
) -> tuple[Array, Array]:
    """Return each observation's log-likelihood, and a reading drawn anew, at each draw."""
    predictions, random = kept.values(kept.problem.forward), random_stream(0, "replicates")
    factors, found = noise_factors(kept, predictions), []
    for i, datum in enumerate(observations.data):
        law, given = observations.law(i, predictions, factors)
        found.append([law.logpdf(datum, **given), law.rvs(**given, random_state=random)])
    logs, replicates = np.transpose(found, (1, 2, 0))
    return logs, replicates
