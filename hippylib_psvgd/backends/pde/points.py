"""Read a model's state at points that its misfit does not observe."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

from ...common import Array, InputError
from ...model.forward import Level
from ...model.noise import Noise
from .adapter import STATE, Adapter
from .inspection import named_rows
from .misfits import Part

_A_FUNCTION = "Give a function of the parameter in place of the points."


@dataclass(frozen=True)
class AtPoints:
    size: int
    predict: Callable[[Array], Array]
    coarse_levels: Callable[[], list[Level]]


def observing(adapter: Adapter, points: Array) -> Adapter:
    """Return the same model, as if its misfit were at these points. Collective over the mesh."""
    state = adapter.model.generate_vector(STATE)
    spaces = getattr(adapter.problem, "Vh", None) or getattr(adapter.model, "Vh", None)
    if not (vectors := adapter.parts(state)) or not isinstance(spaces, (list, tuple)):
        raise InputError(f"the model does not show its state's space, as problem.Vh. {_A_FUNCTION}")
    dimension, has_levels = adapter.sizes(spaces[STATE])[1], len(vectors) > 1
    when = "time" if hasattr(state, "times") else "state's number"
    if points.shape[1:] != (dimension + has_levels,) or not np.isfinite(points).all():
        raise InputError(
            f"each point must be {dimension + has_levels} finite numbers: its coordinates"
            + f", and last its {when}" * has_levels
            + "."
        )
    levels = np.zeros(len(points), int)
    if has_levels:
        times = np.asarray(getattr(state, "times", range(len(vectors))), float)
        levels = np.abs(points[:, -1:] - times).argmin(axis=1)
        if (missed := np.abs(points[:, -1] - times[levels]) > 1e-8 * np.ptp(times)).any():
            raise InputError(
                f"the {when} in {named_rows(missed)} is not among the model's {len(times)}, from "
                f"{times[0]:.12g} to {times[-1]:.12g}."
            )
    matrix = _matrix(adapter, spaces[STATE], points[:, :dimension], len(adapter.values(vectors[0])))
    ends, other = [0, *np.flatnonzero(np.diff(levels)) + 1, len(points)], copy.copy(adapter)
    other.misfit_parts = [
        Part(None, Noise.misfit(), partial(_level, adapter, levels[first]), matrix[first:end])
        for first, end in pairwise(ends)
    ]
    return other


def also_observing(adapter: Adapter, quantity: Any) -> tuple[Adapter, int] | None:
    """Add a point or a hIPPYlib QoI to the misfit's parts, at no cost; also return its place."""
    parts, other, free = (
        adapter.misfit_parts,
        copy.copy(adapter),
        Noise.gaussian(np.zeros(1), 1e100),
    )
    is_point = isinstance(quantity, (list, tuple, np.ndarray))
    if not (parts and (is_point or (hasattr(quantity, "eval") and hasattr(quantity, "grad")))):
        return None
    if is_point:
        (part,) = observing(adapter, np.array(quantity, float, ndmin=2)).misfit_parts
        other.misfit_parts = [replace(part, noise=free), *parts]
    else:
        as_misfit = SimpleNamespace(cost=quantity.eval, grad=quantity.grad)
        other.misfit_parts = [*parts, Part(as_misfit, free)]
    other.noise = Noise.joined([part.noise for part in other.misfit_parts])
    return other, 0 if is_point else len(adapter.noise)


def _level(adapter: Adapter, level: int, state: Any) -> Any:
    return (adapter.parts(state) or [])[level]


def _matrix(adapter: Adapter, space: Any, points: Array, n_local: int) -> Any:
    """Return this process's columns. Of the processes that hold a point, the first reads it."""
    if (own := adapter.basis_at(space, points)) is None:
        raise InputError(f"the state is not one scalar field of Lagrange elements. {_A_FUNCTION}")
    found = {
        row: entry for each in adapter.comm.allgather(own)[::-1] for row, entry in each.items()
    }
    if (outside := ~np.isin(np.arange(len(points)), [*found])).any():
        raise InputError(
            f"the point{'s' * (outside.sum() > 1)} in {named_rows(outside)} must lie in the mesh; "
            f"{tuple(points[outside][0].tolist())} does not."
        )
    columns, values = (np.array([found[row][i] for row in range(len(points))]) for i in (0, 1))
    starts = np.cumsum([0, *adapter.comm.allgather(n_local)])
    entries = values.ravel(), columns.ravel(), np.arange(len(points) + 1) * values.shape[1]
    whole = scipy.sparse.csr_matrix(entries, (len(points), starts[-1]))
    return whole[:, slice(*starts[adapter.comm.rank :][:2])]
