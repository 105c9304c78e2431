"""The coarse levels of a model, as targets that each process holds whole."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from hippylib import PARAMETER, STATE
from scipy.sparse.linalg import spsolve

from ....model.observations import PointNoise
from ....model.protocol import CannotCoarsen, Likelihood, Prior, Rung, Target
from ...pde.accelerated.batches import Batches
from ...pde.accelerated.solver import Solver
from ...pde.coarse.levels import levels_pay, optional, rungs
from ...pde.coarse.likelihoods import MisfitLikelihood, PointLikelihood
from ...pde.coarse.side_by_side import SideBySide
from ...pde.numbering import whole
from ...thinning import WholeMesh
from ..factors import petsc_matrix
from ..misfit import QuadraticMisfit, Term, is_quadratic, parts_by_level
from ..space import CoarseSpace
from ..vectors import dof_places
from .meshes import whole_mesh
from .move import Move, SpacePair, unsuitable_element


@optional()
def coarse_levels(
    model: Any, solvers: Sequence[Solver], prior: Prior, noise: PointNoise | None
) -> list[Rung]:
    """Return the levels that would pay, the coarsest first. Collective over the mesh.

    There is one solver, or one for each level of the model's state.
    """
    equations = solvers[0].equations
    mesh, size = equations.spaces[STATE].mesh(), equations.spaces[STATE].dim() * len(solvers)
    if not levels_pay(equations, size, mesh.topology().dim(), mesh.num_entities_global(0)):
        return []
    for solver in solvers:
        _check_coarsenable(model, solver, noise)
    each = [*map(_pinned_mesh, solvers)]
    fine = replace(each[0], ranks=np.max([one.ranks for one in each], axis=0))
    return rungs(fine, partial(_level, model, solvers, prior, noise))


def _pinned_mesh(solver: Solver) -> WholeMesh:
    equations, space = solver.equations, solver.equations.spaces[STATE]
    walls = whole(equations.comm, dof_places(space)[0][equations.walls])
    if space.dofmap().constrained_domain is not None:  # Its seam would look like a wall's end.
        walls = walls[:0]
    markers = {id(each): each for form in equations.forms() for each in form.markers.values()}
    return whole_mesh(space.mesh(), walls, [*markers.values()])


def _check_coarsenable(model: Any, solver: Solver, noise: PointNoise | None) -> None:
    equations = solver.equations
    mesh = equations.spaces[STATE].mesh()
    if mesh.geometry().degree() != 1:
        raise CannotCoarsen("its cells are curved")
    if mesh.geometry().dim() != mesh.topology().dim():
        raise CannotCoarsen("its mesh is a surface in space")
    if any(each.mesh().id() != mesh.id() for each in equations.spaces):
        raise CannotCoarsen("its parameter and its state lie on different meshes")
    functions = [each for form in equations.forms() for each in form.functions()]
    if any(len(each.function_space().component()) for each in functions):
        raise CannotCoarsen("its form holds a part of a Function, from sub() or split()")
    for space in [*equations.spaces, *(each.function_space() for each in functions)]:
        if family := unsuitable_element(space, space is equations.spaces[PARAMETER]):
            raise CannotCoarsen(f"its {family} elements cannot be carried to another mesh")
    if noise is None and not all(is_quadratic(part) for part, _ in parts_by_level(model)):
        raise CannotCoarsen(f"its misfit, a {type(model.misfit).__name__}, is not a stock one")


@optional()
def _level(
    model: Any, solvers: Sequence[Solver], prior: Prior, noise: PointNoise | None, mesh: WholeMesh
) -> Target:
    spaces = solvers[0].equations.spaces
    move = Move(spaces[STATE].mesh(), mesh)
    each, states = [Batches(solver.moved(move)) for solver in solvers], move.pair(spaces[STATE])
    batches, parts = each[0] if len(each) == 1 else SideBySide(each), parts_by_level(model)
    likelihood: Likelihood
    if noise is None:
        terms = [_term(states, part, level) for part, level in parts]
        likelihood = MisfitLikelihood(batches, QuadraticMisfit(terms))
    else:
        operators = [(level, states.observer(petsc_matrix(part.B))) for part, level in parts]
        likelihood = PointLikelihood(batches, operators, noise)
    parameters = move.pair(spaces[PARAMETER])
    return Target(likelihood, prior, CoarseSpace(parameters.coarse, parameters.spread), "")


def _term(states: SpacePair, misfit: Any, level: int) -> Term:
    """Return the same quadratic of the interpolated state, but for a constant."""
    comm = misfit.d.mpi_comm()
    if hasattr(misfit, "B"):
        scale = misfit.noise_variance**-0.5
        observe = states.observer(petsc_matrix(misfit.B)) * scale
        return Term(level, observe, None, whole(comm, misfit.d.get_local()) * scale, observe.T)
    weight = comm.allreduce(states.spread.T @ states.after_spread(petsc_matrix(misfit.W)))
    ridge = 1e-12 * weight.diagonal().max() * scipy.sparse.identity(weight.shape[0])
    data = spsolve((weight + ridge).tocsc(), states.loads((misfit.W * misfit.d).get_local()))
    weight = (weight / misfit.noise_variance).tocsr()
    return Term(level, None, weight, data, weight)
