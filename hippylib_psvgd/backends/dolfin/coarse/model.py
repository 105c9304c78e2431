"""The coarse levels of a model, as targets that each process holds whole."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from hippylib import PARAMETER, STATE
from scipy.sparse.linalg import spsolve

from ....common import Array
from ....targets.observations import Observations, PointNoise, Slopes
from ....targets.protocol import CannotCoarsen, Likelihood, Prior, Rung, Target
from ...thinning import Simplices
from ..accelerated.batches import Batches
from ..accelerated.solver import Solver
from ..guard import in_a_line
from ..misfit import QuadraticMisfit, Term, is_quadratic, parts_by_level
from ..space import CoarseSpace
from ..vectors import dof_places
from .meshes import whole, whole_mesh
from .move import Move, SpacePair, unsuitable_element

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
def coarse_levels(model: Any, solver: Solver, prior: Prior, noise: PointNoise | None) -> list[Rung]:
    """Return the levels that would pay, the coarsest first. Collective over the mesh."""
    equations = solver.equations
    mesh, space = equations.spaces[STATE].mesh(), equations.spaces[STATE]
    size = space.dim() * len(equations.steps) * (1 if equations.is_linear else _NEWTON_STEPS)
    dimension, count = mesh.topology().dim(), mesh.num_entities_global(0)
    if size < _WORTH_COARSENING or dimension == 1 or count < _LEAST_THINNING * _FEWEST_VERTICES:
        return []
    _check_coarsenable(model, solver, noise)
    walls = whole(equations.comm, dof_places(space)[0][equations.walls])
    if space.dofmap().constrained_domain is not None:  # Its seam would look like a wall's end.
        walls = walls[:0]
    markers = {id(each): each for form in equations.forms() for each in form.markers.values()}
    rungs = [
        Rung(
            (len(each.points) / count) ** _GROWTH[dimension],
            partial(_level, model, solver, prior, noise, each),
        )
        for each in _thinned(whole_mesh(mesh, walls, [*markers.values()]))
    ]
    return rungs[::-1]


def _check_coarsenable(model: Any, solver: Solver, noise: PointNoise | None) -> None:
    equations = solver.equations
    mesh = equations.spaces[STATE].mesh()
    if not (mesh.ufl_cell().is_simplex() and mesh.geometry().degree() == 1):
        raise CannotCoarsen("its cells are not straight triangles or tetrahedra")
    if mesh.geometry().dim() != mesh.topology().dim():
        raise CannotCoarsen("its mesh is a surface in space")
    if any(each.mesh().id() != mesh.id() for each in equations.spaces):
        raise CannotCoarsen("its parameter and its state lie on different meshes")
    functions = [each for form in equations.forms() for each in form.functions()]
    if any(len(each.function_space().component()) for each in functions):
        raise CannotCoarsen("its form holds a part of a Function, from sub() or split()")
    for space in [*equations.spaces, *(each.function_space() for each in functions)]:
        if family := unsuitable_element(space):
            raise CannotCoarsen(f"its {family} elements are not values at points")
    if noise is None and not all(is_quadratic(part) for part, _ in parts_by_level(model)):
        raise CannotCoarsen(f"its misfit, a {type(model.misfit).__name__}, is not a stock one")


def _thinned(mesh: Simplices) -> Iterator[Simplices]:
    while True:
        mesh, before = mesh.thinned(), len(mesh.points)
        if not _FEWEST_VERTICES <= len(mesh.points) <= before / _LEAST_THINNING:
            return
        yield mesh


@_optional()
def _level(
    model: Any, solver: Solver, prior: Prior, noise: PointNoise | None, mesh: Simplices
) -> Target:
    spaces = solver.equations.spaces
    move = Move(spaces[STATE].mesh(), mesh)
    batches, states = Batches(solver.moved(move)), move.pair(spaces[STATE])
    parts = parts_by_level(model)
    likelihood: Likelihood
    if noise is None:
        likelihood = _Quadratic(batches, [_term(states, part, level) for part, level in parts])
    else:
        operators = [(level, _observer(states, part)) for part, level in parts]
        likelihood = _Observed(batches, operators, noise)
    parameters = move.pair(spaces[PARAMETER])
    return Target(likelihood, prior, CoarseSpace(parameters.coarse, parameters.spread), "")


def _observer(states: SpacePair, misfit: Any) -> Any:
    comm = misfit.d.mpi_comm()
    return scipy.sparse.vstack(comm.allgather(states.after_spread(misfit.B))).tocsr()


def _term(states: SpacePair, misfit: Any, level: int) -> Term:
    """Return the same quadratic of the interpolated state, but for a constant."""
    comm = misfit.d.mpi_comm()
    if hasattr(misfit, "B"):
        scale = misfit.noise_variance**-0.5
        observe = _observer(states, misfit) * scale
        return Term(level, observe, None, whole(comm, misfit.d.get_local()) * scale, observe.T)
    weight = comm.allreduce(states.spread.T @ states.after_spread(misfit.W))
    ridge = 1e-12 * weight.diagonal().max() * scipy.sparse.identity(weight.shape[0])
    data = spsolve((weight + ridge).tocsc(), states.loads((misfit.W * misfit.d).get_local()))
    weight = (weight / misfit.noise_variance).tocsr()
    return Term(level, None, weight, data, weight)


class _Quadratic(Likelihood):
    batched = True

    def __init__(self, batches: Batches, terms: list[Term]) -> None:
        self._batches, self._misfit = batches, QuadraticMisfit(terms)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        costs, gradients = self._batches.costs_and_gradients(points, self._misfit.costs_and_slopes)
        return -costs, -gradients


class _Observed(Likelihood, Observations):
    """Point observations, with a matrix for each level of the state that is observed."""

    batched = True

    def __init__(self, batches: Batches, operators: list[tuple[int, Any]], noise: PointNoise):
        self._batches, self._noise = batches, noise
        self._operators = [(level, each, each.T.tocsr()) for level, each in operators]
        self._ends = np.cumsum([each.shape[0] for _, each in operators])[:-1]
        self.data, self.law, self.observations = noise.keys(), noise, self

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values = np.full(len(points), np.nan)

        def slopes_of(rows: slice, residuals: Array) -> Array:
            values[rows], weights = self._noise(residuals)
            return -weights * residuals

        return values, self.gradients(points, slopes_of)

    def residuals(self, points: Array) -> Array:
        found = [*map(self._residuals, self._batches.states(points))]
        return np.vstack([np.zeros((0, len(self.data))), *found])

    def gradients(self, points: Array, slopes_of: Slopes) -> Array:
        def by_states(rows: slice, states: Array) -> Array:
            residuals = self._residuals(states)
            return self._loads(slopes_of(rows, residuals) * self._noise.slopes(residuals), states)

        return self._batches.gradients(points, by_states)

    def pull_back(self, point: Array, weights: Array) -> Array:
        def by_states(rows: slice, states: Array) -> Array:
            return self._loads(weights[rows] * self._noise.slopes(self._residuals(states)), states)

        return self._batches.pull_back(point, len(weights), by_states)

    def _residuals(self, states: Array) -> Array:
        """States are (levels, unknowns, particles)."""
        predictions = np.vstack([each @ states[level] for level, each, _ in self._operators])
        return self._noise.residuals(predictions.T)

    def _loads(self, weights: Array, states: Array) -> Array:
        loads = np.zeros((*states.shape[:2], len(weights)))
        parts = np.split(weights.T, self._ends)
        for (level, _, back), part in zip(self._operators, parts, strict=True):
            loads[level] += back @ part
        return loads
