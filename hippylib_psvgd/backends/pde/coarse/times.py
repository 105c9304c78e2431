"""Longer time steps on a coarse level, between the times that the misfits read."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ....common import Array
from ..accelerated.equations import Step
from ..accelerated.solver import Solver


def with_longer_steps(
    solver: Solver, observed: Array, parameter: Array, tolerance: float
) -> tuple[Solver, int]:
    """Return the solver with the longest steps that will do, and how many each one replaces.

    At the `parameter`, its `observed` levels are right to that share of their change since the
    start. No step spans a change of a source or of a boundary value.
    """
    equations, last = solver.equations, max(observed.max(), 1)
    steps = equations.steps = equations.steps[:last]
    changes = [i for i in range(1, last) if not _is_alike(steps[i - 1], steps[i])]
    longest, solver = (
        np.gcd.reduce([last, *observed, *changes]),
        Solver(equations, system=solver.system),
    )
    # Whatever a form or a solve raises here, the level still has the model's own steps.
    with np.errstate(all="ignore"), suppress(Exception):
        states = solver.forward(parameter)
        allowed = tolerance * np.linalg.norm(states[observed] - states[0])
        for stride in (each for each in range(longest, 1, -1) if longest % each == 0):
            if (longer := equations.lengthened(stride)) is None:
                break
            with suppress(np.linalg.LinAlgError):
                found = (trial := Solver(longer)).forward(parameter)
                if np.linalg.norm(found[observed // stride] - states[observed]) < allowed:
                    return trial, stride
    return solver, 1


def _is_alike(one: Step, other: Step) -> bool:
    pairs = (one.wall_values, other.wall_values), (one.extra_load, other.extra_load)
    return one.forms is other.forms and all(np.array_equal(*each) for each in pairs)
