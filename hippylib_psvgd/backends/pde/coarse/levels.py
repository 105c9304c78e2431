"""Which coarse levels of a model would pay."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from ....model.failures import in_a_line
from ....model.protocol import CannotCoarsen, Rung, Target
from ...thinning import WholeMesh
from ..accelerated.equations import Equations

_FEWEST_VERTICES = 200
"""On fewer, a solve costs less than the sampler's own work, and fits the model badly."""
_LEAST_THINNING = 2.5
_WORTH_COARSENING = 4000
"""Unknowns solved for in an evaluation. With fewer, the levels cost what they save."""
_NEWTON_STEPS = 4
_GROWTH = {2: 1.2, 3: 1.6}
"""By dimension, the power of the number of unknowns that a factor's time follows."""


@contextmanager
def optional() -> Iterator[None]:
    """A model that solves on its own mesh must not be stopped by what goes wrong on another."""
    try:
        yield
    except CannotCoarsen:
        raise
    except Exception as error:
        raise CannotCoarsen(f"making one raised {in_a_line(error)}") from error


def levels_pay(equations: Equations, n_unknowns: int, dimension: int, n_vertices: int) -> bool:
    size = n_unknowns * len(equations.steps) * (1 if equations.is_linear else _NEWTON_STEPS)
    has_room = dimension > 1 and n_vertices >= _LEAST_THINNING * _FEWEST_VERTICES
    return has_room and size >= _WORTH_COARSENING


def rungs(fine: WholeMesh, build: Callable[[WholeMesh], Target]) -> list[Rung]:
    """Return a level for each thinned mesh, the coarsest first."""
    count, growth = len(fine.points), _GROWTH[fine.dimension]
    meshes = [*_thinned(fine)][::-1]
    return [Rung((len(each.points) / count) ** growth, partial(build, each)) for each in meshes]


def _thinned(mesh: WholeMesh) -> Iterator[WholeMesh]:
    while True:
        mesh, before = mesh.thinned(), len(mesh.points)
        if not _FEWEST_VERTICES <= len(mesh.points) <= before / _LEAST_THINNING:
            return
        yield mesh
