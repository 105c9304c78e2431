"""What the command is asked beyond the posterior: forecasts, and where to drill next."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from .. import Expectation, InputError, Plan, Result
from ..common import Array
from ..readers.text import point_text
from .job import say

_N_CANDIDATES, _MOST_NEXT_WELLS = 1000, 50


@dataclass(frozen=True)
class Questions:
    forecasts: dict[str, Any]
    """A point or a QoI, by name. The next wells are chosen for the first."""
    candidates: Array
    count: int
    noise: float | None
    reruns_all: bool

    @classmethod
    def of(cls, model: Any, arguments: argparse.Namespace) -> Questions:
        """Refuse what cannot be answered, before the sampling."""
        from ..problems._pde import check_points, spread_points

        mesh, forecasts = model.prior.Vh.mesh(), {}
        for kind, where in arguments.forecast or ():
            if kind == "head" and len(where) == mesh.geometry().dim():
                check_points(mesh, np.array([where]))
                forecasts[f"head at {point_text(np.array(where))}"] = where
            elif kind == "head":
                raise InputError(f"--forecast head= takes {mesh.geometry().dim()} coordinates.")
            elif hasattr(model, "outflow"):
                forecasts[f"flow out through {where}"] = model.outflow(where)
            else:
                raise InputError("--forecast flow= is for `elliptic`, whose boundaries have names.")
        if (count := arguments.next_wells or 0) > _MOST_NEXT_WELLS:
            raise InputError(f"--next-wells may be at most {_MOST_NEXT_WELLS}.")
        if arguments.next_noise and not count:
            raise InputError("--next-noise is for the wells of --next-wells, which is not given.")
        candidates = spread_points(mesh, _N_CANDIDATES) if count else np.zeros((0, 0))
        if count and getattr(model, "pumps", None) is not None:
            candidates = candidates[_are_clear_of(model.pumps, candidates, mesh)]
        return cls(forecasts, candidates, count, arguments.next_noise, arguments.leave_one_out)

    def answers(self, result: Result, noise: Array) -> tuple[dict[str, Expectation], Plan | None]:
        """`noise` is that of the present wells. Collective."""
        found = {}
        for name, forecast in self.forecasts.items():
            found[name] = each = result.expectation(forecast)
            say(
                f"{name}: {each.mean:.6g} (error {each.error:.2g}), with a standard deviation of "
                f"{each.variance**0.5:.4g}."
            )
        if not self.count:
            return found, None
        level, first = self.noise or float(np.median(noise)), next(iter(found.values()), None)
        say(f"weighing {len(self.candidates):,} places for a well with a noise of {level:.3g}.")
        plan = result.next_observations(self.candidates, level, first, self.count)
        for number, (index, total) in enumerate(zip(plan.chosen, plan.together, strict=True), 1):
            effect = f"a standard deviation of {total**0.5:.4g}" if first else f"{total:.3g} nats"
            place = point_text(self.candidates[index])
            say(f"next well {number}: {place}; with it, expect {effect}.")
        return found, plan


def _are_clear_of(pumps: Array, points: Array, mesh: Any) -> Array:
    """Within a cell of a point sink, the head is the mesh's and not the aquifer's."""
    corners = np.concatenate(mesh.mpi_comm().allgather(mesh.coordinates()[mesh.cells()]))
    cells = corners[cKDTree(corners.mean(axis=1)).query(pumps)[1]]
    clear = np.ones(len(points), bool)
    for pump, widths in zip(pumps, np.ptp(cells, axis=1), strict=True):
        clear &= np.linalg.norm((points - pump) / widths, axis=1) > 1
    return clear if clear.any() else ~clear
