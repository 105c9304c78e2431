"""Give a problem the hyperparameters that `sample` is asked to infer, and read them off points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...common import Array, InputError
from ..hyperpriors import LOST, MOST_LOST_MASS, LogFactor, factor_prior, first_guess
from ..noise import STUDENT, Noise
from ..problem import Problem
from .coordinates import NAMES, Coordinates, Factors, IntegratedNoise
from .hierarchy import Hierarchy


def with_unknowns(
    problem: Problem,
    choose: Callable[[Factors], Coordinates],
    *,
    noise: Any = None,
    prior_scale: Any = None,
    correlation_length: Any = None,
) -> Problem:
    """Return the problem whose stated noise or prior is right only up to a factor.

    The options are `sample`'s, and `choose` fits the coordinates or recalls them.
    """
    if isinstance(noise, (list, tuple)):
        problem = replace(problem, noise=_for_each_group(problem, noise))
        problem, noise = problem.remarking("unknown noise in each misfit"), None
    given = zip(NAMES, (prior_scale, correlation_length, noise), strict=True)
    if not (priors := {k: factor_prior(k, each) for k, each in given if each is not None}):
        return problem
    if noise is not None:
        _check_counted(problem.noise, "an unknown noise")
    if prior_scale is not None and not problem.prior.has_scale:
        raise InputError("prior_scale needs a Gaussian prior, and this one is not.")
    stretch = None if correlation_length is None else problem.prior.stretch()
    if correlation_length is not None and stretch is None:
        raise InputError(
            "an unknown correlation length needs a hIPPYlib model with a LaplacianPrior or a "
            "BiLaplacianPrior."
        )
    factors = Factors(problem, {name: LogFactor(each) for name, each in priors.items()}, stretch)
    problem = problem.remarking("unknown " + " and ".join(priors).replace("_", " "))
    problem = replace(problem, coordinates=(chosen := choose(factors)))
    if not isinstance(chosen, IntegratedNoise):
        return Hierarchy(factors, chosen).on(problem)
    law = problem.noise.with_factor("noise", priors["noise"], np.ones(len(problem.noise), bool))
    return replace(problem, noise=law, guess=problem.prior.mean + chosen.guess)


def _for_each_group(problem: Problem, priors: Sequence[Any]) -> Noise:
    noise, dimension = problem.noise, problem.space.dimension
    if len(priors) != (n_groups := noise.groups.max() + 1):
        raise InputError(
            f"noise has {len(priors)} entries, for {n_groups} misfit{'s' * int(n_groups > 1)} or "
            "groups. Those are the parts in `misfit.misfits`, the models of joint(), or what "
            "grouped() was given."
        )
    for i, given in enumerate(priors):
        if given is None:
            continue
        name, prior, entries = f"noise[{i}]", factor_prior("noise", given), noise.groups == i
        _check_counted(noise[entries], name)
        lost, count = prior.cdf(first_guess(prior) * np.exp(-LOST)), noise.counts[entries].sum()
        if count <= dimension and lost > MOST_LOST_MASS:
            raise InputError(
                f"the prior of {name} has {lost:.2%} of its mass next to zero, and "
                f"{dimension:,} parameters may fit its {count:,} observations exactly. "
                'Give "unknown", or a prior with a lower bound.'
            )
        noise = noise.with_factor(name, prior, entries)
    return noise


def _check_counted(noise: Noise, name: str) -> None:
    if not noise.n_observations:
        raise InputError(
            f"{name} needs a misfit whose law of noise is known, and a cost of your own has none. "
            "Give an ArrayModel n_observations, and a hIPPYlib model a stock misfit."
        )


def hierarchy_of(problem: Problem) -> Hierarchy | None:
    return scaling if isinstance(scaling := problem.transform.scaling, Hierarchy) else None


def solves_for_noise(problem: Problem) -> bool:
    """Say whether `given_points` takes a solve: a log-likelihood tells only one sum of squares."""
    noise = problem.noise
    return bool(noise.factors) and ("noise" not in noise.factors or STUDENT in noise.kinds)


def given_points(
    problem: Problem, points: Array, log_likelihoods: Array, streams: Sequence[np.random.Generator]
) -> tuple[dict[str, Array], Array]:
    """Return each hyperparameter's mean, variance and a draw, given each point, as (n, 3).

    Also return the sum of the observations' costs at those draws.
    """
    noise, laws, hierarchy = problem.noise, {}, hierarchy_of(problem)
    if solves_for_noise(problem):
        residuals = problem.residuals(points)
        precisions = np.ones(residuals.shape)
        for name, entries, found in noise.factor_laws(residuals):
            laws[name] = _figures(found, streams)
            precisions[:, entries] = laws[name][:, 2:] ** -2.0
        costs = noise.costs(residuals, precisions)[0].sum(axis=1)
    elif hierarchy:
        mapped = hierarchy(points)
        costs = noise.excess_misfits(log_likelihoods - mapped.log_jacobians, mapped.log_noises)
    else:
        factor = noise.factors["noise"]
        misfits = factor.misfits_at(-noise.excess_misfits(log_likelihoods))
        laws["noise"] = _figures([*map(factor.law, misfits)], streams)
        costs = misfits / laws["noise"][:, 2] ** 2
    for name, values in hierarchy.values(points).items() if hierarchy else ():
        laws[name] = np.column_stack([values, 0 * values, values])
    return laws, costs


def noise_factors(problem: Problem, point: Array, residuals: Array) -> Array:
    """Return by how much each entry's noise exceeds the stated one, given a point."""
    factors, hierarchy = np.ones(len(residuals)), hierarchy_of(problem)
    for _, entries, (law,) in problem.noise.factor_laws(residuals[None]):
        factors[entries] = (law.probabilities @ law.factors**-2.0) ** -0.5
    return factors * (hierarchy.values(point[None]).get("noise", 1.0) if hierarchy else 1.0)


def _figures(laws: Sequence[Any], streams: Sequence[np.random.Generator]) -> Array:
    return np.array([law.figures(each) for law, each in zip(laws, streams, strict=True)])
