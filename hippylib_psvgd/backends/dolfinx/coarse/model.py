"""The coarse levels of a model, as targets that each process holds whole."""

from __future__ import annotations

from functools import partial
from typing import Any

from dolfinx.mesh import MeshTags

from ....model.observations import PointNoise
from ....model.protocol import CannotCoarsen, Likelihood, Prior, Rung, Target
from ...pde.accelerated.batches import Batches
from ...pde.adapter import PARAMETER, STATE
from ...pde.coarse.levels import levels_pay, optional, rungs
from ...pde.coarse.likelihoods import MisfitLikelihood, PointLikelihood
from ...pde.numbering import whole
from ...pde.solves import SolverSolves
from ...pde.space import CoarseSpace
from ...thinning import WholeMesh
from ..accelerated.misfit import FormMisfit
from ..dofs import cell_nodes, dof_places, n_global
from .meshes import whole_mesh
from .move import Move, unsuitable_element


@optional()
def coarse_levels(
    model: Any, solves: SolverSolves, prior: Prior, noise: PointNoise | None
) -> list[Rung]:
    """Return the levels that would pay, the coarsest first. Collective over the mesh."""
    equations = solves.solver.equations
    space = equations.spaces[STATE]
    topology = space.mesh.topology
    if not levels_pay(equations, n_global(space), topology.dim, topology.index_map(0).size_global):
        return []
    forms = equations.forms()
    if isinstance(solves.misfit, FormMisfit):
        forms.append(solves.misfit.form)
    elif noise is None:
        raise CannotCoarsen(f"its misfit, a {type(model.misfit).__name__}, is not a stock one")
    markers = [*{id(each): each for form in forms for each in form.markers.values()}.values()]
    _check_coarsenable(equations.spaces, forms, markers)
    walls = whole(equations.comm, dof_places(space)[0][equations.walls])
    build = partial(_level, model, solves, prior, noise)
    return rungs(whole_mesh(space.mesh, walls, markers), build)


def _check_coarsenable(spaces: list[Any], forms: list[Any], markers: list[Any]) -> None:
    mesh = spaces[STATE].mesh
    if cell_nodes(mesh).shape[1] not in (mesh.topology.dim + 1, 2**mesh.topology.dim):
        raise CannotCoarsen("its cells are curved, or are prisms or pyramids")
    if mesh.geometry.dim != mesh.topology.dim:
        raise CannotCoarsen("its mesh is a surface in space")
    if any(form.holds_parts() for form in forms):
        raise CannotCoarsen("its form holds a part of a Function, from sub() or split()")
    if not all(isinstance(each, MeshTags) for each in markers):
        raise CannotCoarsen("its subdomains are lists of entities, and not MeshTags")
    for space in [*spaces, *(each.function_space for form in forms for each in form.functions())]:
        if space.mesh is not mesh:
            raise CannotCoarsen("its functions lie on different meshes")
        if family := unsuitable_element(space):
            raise CannotCoarsen(f"its {family} elements are not values at points")


@optional()
def _level(
    model: Any, solves: SolverSolves, prior: Prior, noise: PointNoise | None, mesh: WholeMesh
) -> Target:
    spaces = solves.solver.equations.spaces
    move = Move(spaces[STATE].mesh, mesh)
    solver = solves.solver.moved(move)
    likelihood: Likelihood
    if noise is None:
        assert isinstance(solves.misfit, FormMisfit)
        misfit = solves.misfit.moved(move, solver.equations.assembly)
        likelihood = MisfitLikelihood(Batches(solver), misfit)
    else:
        observe = move.pair(spaces[STATE]).observer(model.misfit.B)
        likelihood = PointLikelihood(Batches(solver), [(0, observe)], noise)
    parameters = move.pair(spaces[PARAMETER])
    space = CoarseSpace(move.mesh.comm, *dof_places(parameters.coarse), parameters.spread)
    return Target(likelihood, prior, space, "")
