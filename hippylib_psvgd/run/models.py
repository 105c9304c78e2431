"""From the models and the options that `sample` is given to the posterior that a method sees."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any

from ..backends import as_target
from ..common import InputError
from ..inference import CHAIN_METHODS, Settings
from ..inference.approximate.linearisation import Lineariser
from ..inference.posterior import OutOfEvaluations, Posterior
from ..inference.reduce.levels import Levels
from ..model.hyperparameters import (
    Coordinates,
    Factors,
    Unknowns,
    fitted_coordinates,
    with_unknowns,
)
from ..model.protocol import CannotCoarsen, Target
from ..model.surrogate import StandIn
from ..parallel import failing_together
from ..storage.coordinates import stored_coordinates
from .preflight import USUAL_BUDGET


def targets_of(
    model: Any,
    coarse: Any,
    unknowns: dict[str, Any],
    warm: bool,
    settings: Settings,
    accelerate: bool,
    checkpoint: Path | None,
) -> tuple[Target, StandIn | None, Lineariser]:
    """Return the target, any stand-in, and what has counted the solves that they took."""
    method, lineariser = settings.method, Lineariser(settings.max_evaluations - 1)
    unknowns = {name: prior for name, prior in unknowns.items() if prior is not None}
    if isinstance(coarse, bool):
        coarse = None
    if coarse is not None and method not in CHAIN_METHODS:
        raise InputError(f'coarse is for "auto" and "dili", not for "{method}".')
    if method == "laplace" and unknowns:
        raise InputError(
            f'"laplace" cannot be combined with an unknown {" and ".join(unknowns)}; use "auto".'
        )
    if coarse is not None and unknowns:
        raise InputError(f"coarse cannot be combined with an unknown {' and '.join(unknowns)}.")
    if warm and (on_prior := [name for name in unknowns if name != "noise"]):
        raise InputError(f"start cannot be combined with an unknown {' and '.join(on_prior)}.")

    def choose(factors: Factors) -> Coordinates:
        stored = None if checkpoint is None else stored_coordinates(checkpoint, factors)
        return stored or fitted_coordinates(factors, lineariser)

    if unknowns:
        adapt = partial(as_target, model)
        try:
            return with_unknowns(adapt, choose, **unknowns, accelerate=accelerate), None, lineariser
        except OutOfEvaluations:
            raise _too_few(settings, "would take more") from None
    target = as_target(model, accelerate)
    return (
        target,
        None if coarse is None else StandIn(target, as_target(coarse, accelerate)),
        lineariser,
    )


def add_levels(posterior: Posterior, settings: Settings, stand_in: StandIn | None) -> None:
    """Give the posterior the user's coarse model, or else the levels that its own model offers."""
    budget = max(settings.max_evaluations, USUAL_BUDGET)
    if stand_in is not None:
        posterior.levels = Levels.given(posterior, stand_in, budget)
    elif settings.method in CHAIN_METHODS:
        with failing_together(posterior.grid.comm):
            try:
                rungs = posterior.target.likelihood.coarse_levels()
            except CannotCoarsen as reason:
                rungs = []
                posterior.target.description += f"; no coarse levels, as {reason}"
        posterior.levels = levels = Levels(posterior, rungs, budget) if rungs else None
        if levels is not None and levels.fit_in(settings.max_evaluations):
            posterior.budget -= levels.solves_at_the_end


def equip(posterior: Posterior, settings: Settings, lineariser: Lineariser) -> None:
    """Check the quantities, and charge for the solves of unknown factors."""
    target = posterior.target
    with failing_together(posterior.grid.comm):
        for name, quantity in settings.quantities.items():
            if not target.likelihood.is_quantity(quantity):
                raise InputError(f"the quantity {name!r} is not a function or a hIPPYlib QoI.")
    if isinstance(target, Unknowns):
        counts = lineariser.n_evaluations + target.n_setup_solves, lineariser.n_hessian_actions
        posterior.n_evaluations, posterior.n_hessian_actions = posterior.grid.from_first(counts)
        posterior.budget -= settings.n_particles * target.solves_for_noise
        with failing_together(posterior.grid.comm):
            if posterior.n_evaluations + settings.n_particles + 20 > posterior.budget:
                raise _too_few(settings, f"took {posterior.n_evaluations:,}")


def _too_few(settings: Settings, cost: str) -> InputError:
    return InputError(
        f"max_evaluations={settings.max_evaluations} is too few: preparing for the unknown factors "
        f"{cost}."
    )
