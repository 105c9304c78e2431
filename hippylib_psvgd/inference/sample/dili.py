"""The proposal of Cui, Law and Marzouk (2016), for the method "dili".

It is a Langevin step in the subspace, and a preconditioned Crank-Nicolson step outside it.
"""

from __future__ import annotations

import numpy as np

from .positions import Move, MoveInfo, Positions, Visit, acceptance


def dili_step(start: Positions, move: Move, visit: Visit) -> tuple[Positions, MoveInfo]:
    subspace, sizes = start.subspace, move.step_sizes[:, None]
    white, cos, sin = (
        subspace.project(start.posterior.grid, move.noise),
        np.cos(sizes),
        np.sin(sizes),
    )
    with np.errstate(all="ignore"):
        forward = white + sizes / 2 * start.force
        w = start.coefficients_at(xi := cos * start.straightened + sin * forward)
        points = cos * start.ensemble.points + sin * move.noise
        points += subspace.lift(w - cos * start.coefficients - sin * white)
    end = start.moved_to(points, w, xi)
    with np.errstate(all="ignore"):
        # The noise that would propose the way back.
        backward = cos * forward - sin * start.straightened + sizes / 2 * end.force
        squares = backward**2 + end.straightened**2 - white**2 - start.straightened**2
        error = 0.5 * np.sum(squares, axis=1) - end.log_weights + start.log_weights
    rates = acceptance(np.where(np.isnan(error), np.inf, error))
    possible, accepted = np.flatnonzero(rates > 0), np.flatnonzero(move.thresholds < rates)
    visit(end[possible], rates[possible])
    visit(start, 1 - rates)
    failed = end.ensemble.failed
    info = MoveInfo(rates, np.where(failed, 1.0, rates), np.zeros_like(failed), failed, [])
    return start.with_rows(accepted, end[accepted]), info
