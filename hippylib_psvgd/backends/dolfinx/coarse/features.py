"""Whether a problem's forms can be carried to a thinned mesh, and what that mesh must keep."""

from __future__ import annotations

from typing import Any

from dolfinx.mesh import MeshTags

from ....model.forward import CannotCoarsen
from ...pde.accelerated.equations import Equations
from ...pde.adapter import STATE
from ...pde.numbering import whole
from ...thinning import WholeMesh
from ..dofs import cell_nodes, dof_places
from .meshes import whole_mesh
from .move import unsuitable_element


def pinned_mesh(equations: Equations, forms: list[Any]) -> WholeMesh:
    space = equations.spaces[STATE]
    markers = [*{id(each): each for form in forms for each in form.markers.values()}.values()]
    _check_coarsenable(equations.spaces, forms, markers)
    walls = whole(equations.comm, dof_places(space)[0][equations.walls])
    return whole_mesh(space.mesh, walls, markers)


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
