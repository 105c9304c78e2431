"""Turn a method's outcome into diagnostics, and those into plain statements."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..common import Remark, remark
from ..inference import Outcome, Settings
from ..inference.estimate.convergence import chain_statistics
from ..inference.estimate.diagnostics import stein_discrepancy
from ..inference.estimate.groups import FEWEST_GROUPS
from ..inference.gradient_checks import GRADIENT_SOUND
from ..inference.posterior import Posterior
from .fit import Fit

_STEIN_ALLOWANCE = 5.0
"""In tolerances. The discrepancy weighs third and fourth moments, which are noisier."""
_TOLERATED_TRUNCATION = 1.0
"""Nats."""


@dataclass(frozen=True)
class Diagnostics:
    """The figures behind `Result.converged`; None where one does not apply. See the manual."""

    mean_error: float
    variance_error: float
    truncation_bound: float
    rank_capped: bool
    stein_discrepancy: float
    effective_sample_size: float | None
    rhat: float | None
    misfit_ratio: float | None
    predictive_p_value: float | None
    gradient_error: float | None
    n_failures: int
    n_divergences: int | None = None
    n_modes: int = 1
    pareto_k: float | None = None


def judge(
    posterior: Posterior,
    settings: Settings,
    outcome: Outcome,
    fit: Fit,
    gradient_error: float | None,
) -> tuple[Diagnostics, list[Remark]]:
    """Return the diagnostics, and every reason not to trust the outcome."""
    subspace = outcome.subspace or outcome.gaussian.subspace
    mean_error, variance_error = outcome.moments.relative_errors(posterior.grid)
    rhat, effective = chain_statistics(outcome.draws) if outcome.exact else (None, None)
    diagnostics = Diagnostics(
        mean_error=mean_error,
        variance_error=variance_error,
        truncation_bound=subspace.discarded / 2,
        rank_capped=bool(subspace.capped),
        stein_discrepancy=stein_discrepancy(outcome.draws),
        effective_sample_size=effective,
        rhat=rhat,
        misfit_ratio=fit.misfit_ratio,
        predictive_p_value=fit.p_value,
        gradient_error=gradient_error,
        n_failures=posterior.count.n_failures,
        n_divergences=outcome.n_divergences,
        n_modes=outcome.n_modes,
        pareto_k=outcome.pareto_k,
    )
    problems = outcome.problems + _model_problems(posterior, outcome)
    if outcome.exact or outcome.laplace:  # These judge themselves, to know when to stop.
        return diagnostics, problems
    problems += _particle_problems(posterior, settings, diagnostics)
    if settings.method != "svgd" and not settings.has_chains:
        problems += _subspace_problems(settings, diagnostics, subspace.rank)
    return diagnostics, problems


def failure_notes(posterior: Posterior, problems: list[Remark]) -> list[Remark]:
    """Quote the first failed solve, unless a problem does."""
    cause = posterior.count.first_failure
    if cause is None or any(cause in each for each in problems):
        return []
    where = "" if problems else ", where the posterior has next to no weight"
    text = (
        f"{posterior.count.n_failures:,} of the solves failed{where}. {_first_failure(posterior)}"
    )
    return [remark("failed-solves", text)]


def _first_failure(posterior: Posterior) -> str:
    return f"The first failure was: {posterior.count.first_failure}."


def _model_problems(posterior: Posterior, outcome: Outcome) -> list[Remark]:
    """Return the reasons for distrust that more draws would not remove."""
    problems = []
    if outcome.failed_share and posterior.count.first_failure:
        text = (
            f"Solves fail where the posterior has weight: they stopped {outcome.failed_share:.1%} "
            f"of the moves, so the result lacks that part of it. {_first_failure(posterior)} Mend "
            "the model there or, if those parameters are impossible, give them a log-likelihood "
            "of -inf."
        )
        problems.append(remark("failed-solves", text))
    is_level = (
        np.ptp(outcome.draws.kept_trace()[..., 0]) == 0 and outcome.gaussian.subspace.rank == 0
    )
    if is_level and not (outcome.exact and not outcome.controlled):  # A wall would inform.
        text = (
            "The likelihood was flat wherever the run looked, so the result is the prior. That is "
            "right if there are no data. If there are, their peak was not found: widen the noise, "
            "or give a `start` that is near it."
        )
        problems.append(remark("uninformative", text))
    return problems


def _particle_problems(
    posterior: Posterior, settings: Settings, found: Diagnostics
) -> list[Remark]:
    """Judge particles that no Metropolis step has corrected."""
    problems, remedy = [], 'Use method="auto", which removes the bias.'
    if settings.has_chains:
        remedy = "Raise max_evaluations."
    if not max(found.mean_error, found.variance_error) <= settings.tolerance:
        text = (
            f"The estimated errors of the mean ({found.mean_error:.2g}) and the variance "
            f"({found.variance_error:.2g}) are not both within the tolerance "
            f"{settings.tolerance:g}. {remedy}"
        )
        problems.append(remark("budget" if settings.has_chains else "bias", text))
    if (found.gradient_error or 0.0) > GRADIENT_SOUND:
        problems.append(
            remark(
                "gradient", f"The gradient is off by {found.gradient_error:.2%}. Check the adjoint."
            )
        )
    if found.stein_discrepancy > _STEIN_ALLOWANCE * settings.tolerance:
        text = (
            f"The Stein discrepancy is {found.stein_discrepancy:.2g}: the draws do not follow the "
            f"posterior that the gradients describe. {remedy}"
        )
        problems.append(remark("budget" if settings.has_chains else "bias", text))
    if settings.n_particles < FEWEST_GROUPS:
        problems.append(
            remark(
                "subspace", f"{settings.n_particles} particles are too few to judge the error by."
            )
        )
    return problems


def _subspace_problems(settings: Settings, diagnostics: Diagnostics, rank: int) -> list[Remark]:
    """Without a Metropolis step, whatever the subspace leaves out stays as in the prior."""
    bound = diagnostics.truncation_bound
    if diagnostics.rank_capped and rank >= settings.n_particles:
        # No eigenvalue is left to discard, so the bound says nothing.
        text = f"The {rank} particles cap the rank at their own number. Raise n_particles."
        return [remark("subspace", text)]
    if bound <= _TOLERATED_TRUNCATION:
        return []
    lost = f"the discarded directions may hold {bound:.2g} nats of information"
    if diagnostics.rank_capped:
        text = (
            f"The {settings.n_particles} particles cap the rank at {rank}, and {lost}. "
            "Raise n_particles."
        )
        return [remark("subspace", text)]
    return [remark("subspace", f"The subspace is too small: {lost}. Lower rank_tolerance.")]
