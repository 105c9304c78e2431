"""Whether the model suits the data: a verdict apart from the sampler's."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace

import numpy as np

from ..common import Array, Remark, remark
from ..inference import Outcome
from ..inference.estimate.draws import split_trace
from ..inference.posterior import Posterior
from ..model.hyperparameters.unknowns import noise_factors
from ..model.noise import GAUSSIAN, STUDENT, WHITE

_PREDICTIVE_LIMIT = 1e-3
_N_WORST = 5
_OUTLIER = 5.0
"""In noise scales: under 1% of Student-t noise with four degrees of freedom lies further."""
_NO_INFORMATION = 0.05
"""If the log-likelihood's deviation is below this, no moment moves by more than about as much."""
_NAMES: ContextVar[Sequence[str]] = ContextVar("names", default=())


@contextmanager
def naming_observations(names: Sequence[str]) -> Iterator[None]:
    """Within the block, a warning calls the misfit's rows by these names."""
    token = _NAMES.set(names)
    try:
        yield
    finally:
        _NAMES.reset(token)


def named(observation: int) -> str:
    return repr(names[observation]) if (names := _NAMES.get()) else str(observation)


@dataclass(frozen=True)
class Fit:
    """How the posterior's predictions compare with the data.

    Attributes
    ----------
    ok
        False if the posterior predictive check rules the model out; None if it cannot be made.
    misfit_ratio
        The deviance over its expected value, which should be near 1. For Gaussian noise it is χ²
        per observation.
    p_value
        How often data drawn from the posterior would fit worse.
    worst
        If not `ok`, the observations that fit worst: each one's row in the misfit, and its
        residual, observed less fitted, in noise deviations.
    informative
        False if the posterior is the prior, or as good as.
    noise_laws
        What the check took the noise to be: "Gaussian", "Student-t", "gamma" or "white".
    outliers
        If not `ok`, how many observations are over 5 noise scales off, and how many there are.
    """

    ok: bool | None = None
    misfit_ratio: float | None = None
    p_value: float | None = None
    worst: list[tuple[int, float]] = field(default_factory=list)
    informative: bool = True
    noise_laws: list[str] = field(default_factory=list)
    outliers: list[int] | None = None

    @classmethod
    def from_figures(cls, ratio: float | None, p_value: float | None) -> Fit:
        ok = None if p_value is None else min(p_value, 1 - p_value) >= _PREDICTIVE_LIMIT
        return cls(ok, ratio, p_value)

    def warnings(self, converged: bool) -> list[Remark]:
        found = []
        if self.ok is False and self.misfit_ratio is not None:
            found.append(remark("fit", self._complaint(self.misfit_ratio, converged)))
        if not self.informative:
            text = (
                "The data change nothing: the posterior is the prior. Check the units of the prior "
                "and of the noise, and that the observations depend on the parameter."
            )
            found.append(remark("uninformative", text))
        return found

    def _complaint(self, ratio: float, converged: bool) -> str:
        plain = set(self.noise_laws) <= {GAUSSIAN}
        size = f"The residuals are {ratio**0.5:.2g} times the stated noise"
        if not set(self.noise_laws) <= {GAUSSIAN, WHITE}:
            size = f"The residuals' deviance is {ratio:.2g} times what the stated noise would give"
        text = f"{size}, which the posterior predictive check rules out. The noise level is too "
        if ratio > 1:
            text += "low, or the model cannot fit the data"
            text += "." if converged else ", or the particles have not arrived."
        else:
            text += "high."
        if STUDENT in self.noise_laws and self.outliers and self.outliers[0]:
            text += (
                f" {self.outliers[0]} of the {self.outliers[1]} observations are over "
                f"{_OUTLIER:g} noise scales off; as outliers, they barely inform the result."
            )
        if self.worst:
            names = _NAMES.get()
            each = (f"{named(n)} ({value:+.1f})" for n, value in self.worst)
            text += (
                f" The worst observations{', counted from 0' * (not names)}, observed less fitted "
                f"in noise deviations: {', '.join(each)}."
            )
        if WHITE in self.noise_laws:
            text += (
                " A continuous observation's noise_variance is that of white noise: about the "
                "variance at a node times the volume around it."
            )
        if plain:
            text += ' To infer the noise level, pass noise="unknown",'
            text += " or --noise unknown to the command."
        return text


def assess_fit(posterior: Posterior, outcome: Outcome, misfits: Array | None) -> Fit:
    """`misfits` are at kept draws, and at any inferred noise; by default, at the stated one."""
    log_likelihoods, fit = split_trace(outcome.draws.kept_trace())[0], Fit()
    if (noise := posterior.problem.noise).n_observations:
        misfits = noise.excess_misfits(log_likelihoods) if misfits is None else misfits
        fit = replace(
            Fit.from_figures(*noise.check(misfits)), noise_laws=np.unique(noise.kinds).tolist()
        )
    flat = np.std(log_likelihoods) < _NO_INFORMATION
    walled = outcome.exact and not outcome.controlled  # A wall informs, though the rest is flat.
    if fit.ok is False and (residuals := _residuals_at_mean(posterior, outcome)) is not None:
        order = np.argsort(-np.abs(residuals), kind="stable")[:_N_WORST]
        worst = [(int(i), -float(residuals[i])) for i in order if np.isfinite(residuals[i])]
        outliers = [int(np.sum(np.abs(residuals) > _OUTLIER)), len(residuals)]
        fit = replace(fit, worst=worst, outliers=outliers)
    return replace(fit, informative=bool(walled or not flat))


def _residuals_at_mean(posterior: Posterior, outcome: Outcome) -> Array | None:
    problem, mean = posterior.problem, outcome.gaussian.mean()
    if posterior.n_evaluations >= posterior.budget or problem.noise.is_misfit.any():
        return None
    (residuals,) = posterior.residuals(mean[None])
    return residuals / noise_factors(problem, posterior.in_every_group(mean), residuals)
