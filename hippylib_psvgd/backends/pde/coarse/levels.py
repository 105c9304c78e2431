"""The coarse levels of a model that would pay, as forward maps that each process holds whole."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from ....model.failures import in_a_line
from ....model.forward import CannotCoarsen, Forward, Level
from ....model.space import Space
from ....model.stacked import Experiment, Stacked
from ...thinning import WholeMesh
from ..accelerated.equations import Equations
from ..accelerated.forms import Form
from ..accelerated.solver import Solver
from ..adapter import PARAMETER, STATE, Adapter
from ..observer import Observer
from ..solver_forward import SolverForward
from .costs import Cost

_FEWEST_VERTICES = 200
"""On fewer, a solve costs less than the sampler's own work, and fits the model badly."""
_LEAST_THINNING = 2.5
"""A pass that leaves more than this is held up by the mesh's features, and saves too little."""
_OVERHEAD = 200.0
"""What levels add to the sampler's own work, as a `Cost` for each evaluation of a run without."""
_MORE_EVALUATIONS = 2.0
"""A run on levels takes about so many coarse evaluations for each of those."""
_LEAST_GAIN = {2: 1.0, 3: 3.0}
"""By dimension, how many times cheaper a run on levels must be. A small 3-D level has so few cells
a side that it is often set aside, as that of `darcy_3d` at 12 cells is."""
_OWN_SOLVES = 10.0
"""A model's own solves take about so many times as long as accelerated ones."""


@contextmanager
def optional() -> Iterator[None]:
    """A model that solves on its own mesh must not be stopped by what goes wrong on another."""
    try:
        yield
    except CannotCoarsen:
        raise
    except Exception as error:
        raise CannotCoarsen(f"making one raised {in_a_line(error)}") from error


def has_room(adapter: Adapter, space: Any) -> bool:
    _, dimension, n_vertices = adapter.sizes(space)
    return dimension > 1 and n_vertices >= _LEAST_THINNING * _FEWEST_VERTICES


def coarse_levels(
    adapter: Adapter,
    each: Sequence[Equations],
    n_experiments: int,
    is_accelerated: bool,
    must_pay: bool,
) -> list[Level]:
    """Return a level for each thinned mesh, the coarsest first. Collective over the mesh.

    There is one set of equations, or one for each level of the model's state.
    """
    first = each[0]
    n_unknowns, dimension, _ = adapter.sizes(first.spaces[STATE])
    if not has_room(adapter, first.spaces[STATE]):
        return []
    cost = Cost.of(each, dimension, n_experiments)
    own = cost(n_unknowns) * (1 if is_accelerated else _OWN_SOLVES)
    affordable = own / _LEAST_GAIN[dimension] if must_pay else np.inf
    if affordable <= _OVERHEAD:
        return []
    observer = Observer.of(adapter, first)
    forms = [form for _, misfit in observer.misfits for form in misfit.forms]
    meshes = [_pinned_mesh(adapter, one, one.forms() + forms) for one in each]
    fine = replace(meshes[0], ranks=np.max([one.ranks for one in meshes], axis=0))
    thinned = [*_thinned(fine)][::-1]
    costs = [cost(n_unknowns * len(mesh.points) / len(fine.points)) for mesh in thinned]
    if not costs or affordable <= _OVERHEAD + _MORE_EVALUATIONS * costs[0]:
        return []
    return [
        Level(costs[i] / own, partial(_level, adapter, each, observer, mesh))
        for i, mesh in enumerate(thinned)
    ]


def _pinned_mesh(adapter: Adapter, equations: Equations, forms: list[Form]) -> WholeMesh:
    if any(form.holds_parts() for form in forms):
        raise CannotCoarsen("its form holds a part of a Function, from sub() or split()")
    functions = [each for form in forms for each in form.functions()]
    markers = {id(each): each for form in forms for each in form.markers.values()}
    return adapter.pinned_mesh(equations, functions, [*markers.values()])


@optional()
def _level(
    adapter: Adapter, each: Sequence[Equations], observer: Observer, mesh: WholeMesh
) -> tuple[Forward, Space]:
    move = adapter.move(each[0].spaces[STATE], mesh)
    solvers = [Solver(one.moved(move)) for one in each]
    pair = move.pair(each[0].spaces[PARAMETER])
    if not all(one.is_linear for one in each):
        mean = pair.projected(adapter.values(adapter.model.prior.mean))
        for solver in solvers:
            solver.start_from(mean)
    forward = SolverForward(solvers, observer.moved(move, each[0], coarse := solvers[0].equations))
    forward.join(None, [])
    if adapter.comm.size == 1 or not observer.calls_the_model:
        return forward, pair.coarse_space(coarse.comm)
    # Such calls are collective, so the mesh's processes must all solve at the same parameters.
    space = pair.coarse_space(adapter.comm)
    entries = scipy.sparse.identity(space.dimension, format="csr")[:, space.indices]
    return Stacked([Experiment(forward, observer.size, entries, space.sum)]), space


def _thinned(mesh: WholeMesh) -> Iterator[WholeMesh]:
    while True:
        mesh, before = mesh.thinned(), len(mesh.points)
        if not _FEWEST_VERTICES <= len(mesh.points) <= before / _LEAST_THINNING:
            return
        yield mesh
