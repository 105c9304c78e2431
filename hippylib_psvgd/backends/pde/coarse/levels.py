"""The coarse levels of a model that would pay, as forward maps that each process holds whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from ....model.failures import in_a_line
from ....model.forward import CannotCoarsen, Forward, Level
from ....model.space import Space
from ...thinning import WholeMesh
from ..accelerated.batches import Batches
from ..accelerated.solver import Solver
from ..adapter import PARAMETER, STATE, Adapter
from ..observer import Observer
from ..solver_forward import SolverForward
from .side_by_side import SideBySide

_FEWEST_VERTICES = 200
"""On fewer, a solve costs less than the sampler's own work, and fits the model badly."""
_LEAST_THINNING = 2.5
_WORTH_COARSENING = 4000
"""Unknowns solved for in an evaluation. With fewer, the levels cost what they save."""
_NEWTON_STEPS = 4
_GROWTH = {2: 1.2, 3: 1.6}
"""By dimension, the power of the number of unknowns that a factor's time follows."""


@contextmanager
def _optional() -> Iterator[None]:
    """A model that solves on its own mesh must not be stopped by what goes wrong on another."""
    try:
        yield
    except CannotCoarsen:
        raise
    except Exception as error:
        raise CannotCoarsen(f"making one raised {in_a_line(error)}") from error


@_optional()
def coarse_levels(adapter: Adapter, solvers: Sequence[Solver]) -> list[Level]:
    """Return a level for each thinned mesh, the coarsest first. Collective over the mesh.

    There is one solver, or one for each level of the model's state.
    """
    equations = solvers[0].equations
    n_unknowns, dimension, n_vertices = adapter.sizes(equations.spaces[STATE])
    n_solves = len(solvers) * len(equations.steps) * (1 if equations.is_linear else _NEWTON_STEPS)
    has_room = dimension > 1 and n_vertices >= _LEAST_THINNING * _FEWEST_VERTICES
    if not has_room or n_unknowns * n_solves < _WORTH_COARSENING:
        return []
    observer = Observer.of(adapter, equations)
    forms = [form for _, misfit in observer.misfits for form in misfit.forms]
    each = [adapter.pinned_mesh(one.equations, one.equations.forms() + forms) for one in solvers]
    fine = replace(each[0], ranks=np.max([one.ranks for one in each], axis=0))
    return [
        Level(
            (len(mesh.points) / len(fine.points)) ** _GROWTH[dimension],
            partial(_level, adapter, solvers, observer, mesh),
        )
        for mesh in reversed([*_thinned(fine)])
    ]


@_optional()
def _level(
    adapter: Adapter, solvers: Sequence[Solver], observer: Observer, mesh: WholeMesh
) -> tuple[Forward, Space]:
    fine = solvers[0].equations
    move = adapter.move(fine.spaces[STATE], mesh)
    moved = [solver.moved(move) for solver in solvers]
    batches = Batches(moved[0]) if len(moved) == 1 else SideBySide([*map(Batches, moved)])
    forward = SolverForward(batches, observer.moved(move, fine, coarse := moved[0].equations))
    return forward, move.pair(fine.spaces[PARAMETER]).coarse_space(coarse.comm)


def _thinned(mesh: WholeMesh) -> Iterator[WholeMesh]:
    while True:
        mesh, before = mesh.thinned(), len(mesh.points)
        if not _FEWEST_VERTICES <= len(mesh.points) <= before / _LEAST_THINNING:
            return
        yield mesh
