"""From the models and the options that `sample` is given to the posterior that a method sees."""

from __future__ import annotations

import gc
from functools import partial
from pathlib import Path
from typing import Any

from ..backends import as_problem
from ..common import InputError
from ..inference import Settings
from ..inference.approximate.linearisation import linearise
from ..inference.ledger import Count, Ledger, OutOfEvaluations
from ..inference.posterior import Posterior
from ..inference.reduce.levels import Multilevel
from ..model.forward import CannotCoarsen, Level
from ..model.hyperparameters.coordinates import Coordinates, Factors
from ..model.hyperparameters.fitting import fitted_coordinates
from ..model.hyperparameters.unknowns import solves_for_noise, with_unknowns
from ..model.problem import Problem
from ..model.surrogate import Coarse
from ..parallel import Comm, failing_together
from ..storage.coordinates import stored_coordinates
from .preflight import USUAL_BUDGET


def posterior_of(
    model: Any,
    coarse: Any,
    unknowns: dict[str, Any],
    settings: Settings,
    accelerate: bool,
    checkpoint: Path | None,
    began_on_levels: bool,
    comm: Comm,
) -> Posterior:
    """It has the user's coarse model, or else the levels that the model offers."""
    spent = Count(budget=settings.max_evaluations - 1)

    def choose(factors: Factors) -> Coordinates:
        if checkpoint is not None:
            return stored_coordinates(checkpoint, factors)
        return fitted_coordinates(factors, partial(linearise, count=spent))

    with failing_together(comm):
        problem = as_problem(model, accelerate)
        for name, quantity in settings.quantities.items():
            if not problem.forward.is_quantity(quantity):
                raise InputError(f"the quantity {name!r} is not a function or a hIPPYlib QoI.")
        problem, levels = _with_levels(problem, coarse, settings, accelerate, began_on_levels)
        if isinstance(levels, Coarse) and not levels.is_matched and unknowns["noise"] is not None:
            raise InputError("with an unknown noise, the coarse model needs the same observations.")
        try:
            problem = with_unknowns(problem, choose, **unknowns)
        except OutOfEvaluations:
            raise _too_few(settings, "would take more") from None
    ledger = Ledger(settings.seed, Count(budget=settings.max_evaluations))
    ledger.coarse.budget = max(settings.max_evaluations, USUAL_BUDGET)
    posterior = Posterior(problem, comm, ledger)
    counts = posterior.grid.from_first((spent.n_evaluations, spent.n_hessian_actions))
    ledger.fine.n_evaluations, ledger.fine.n_hessian_actions = counts
    if not levels:
        return posterior
    gc.collect()  # An earlier run's levels hold their fine vectors in cycles.
    return Multilevel(posterior, levels)


def _with_levels(
    problem: Problem, coarse: Any, settings: Settings, accelerate: bool, began_on_levels: bool
) -> tuple[Problem, list[Level] | Coarse]:
    is_given = coarse is not None and not isinstance(coarse, bool)
    if is_given and not settings.has_chains:
        raise InputError(
            'coarse is for "auto", "dili", and "psvgd" with no kernel and at least 8 particles.'
        )
    if is_given:
        return problem, Coarse.of(problem, as_problem(coarse, accelerate))
    if coarse is False or not settings.has_chains:
        return problem, []
    try:
        if began_on_levels:  # It keeps them, though another release's costs differ.
            return problem, problem.forward.levels_at_any_cost()
        return problem, problem.forward.coarse_levels()
    except CannotCoarsen as reason:
        return problem.remarking(f"no coarse levels, as {reason}"), []


def reserve_last_solves(posterior: Posterior, settings: Settings) -> None:
    """Keep back those that hyperparameters take at the end."""
    count = posterior.count
    count.budget -= settings.n_particles * solves_for_noise(posterior.problem)
    with failing_together(posterior.grid.comm):
        needed = count.n_evaluations + settings.n_particles + 20
        if posterior.problem.has_hyperparameters and needed > count.budget:
            raise _too_few(settings, f"took {count.n_evaluations:,}")
    if isinstance(posterior, Multilevel) and posterior.fit_in(settings.max_evaluations):
        count.budget -= posterior.solves_at_the_end


def _too_few(settings: Settings, cost: str) -> InputError:
    return InputError(
        f"max_evaluations={settings.max_evaluations} is too few: preparing for the unknown factors "
        f"{cost}."
    )
