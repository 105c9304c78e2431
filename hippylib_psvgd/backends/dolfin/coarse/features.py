"""Whether a problem's forms can be carried to a thinned mesh, and what that mesh must keep."""

from __future__ import annotations

from hippylib import PARAMETER, STATE

from ....model.forward import CannotCoarsen
from ...pde.accelerated.equations import Equations
from ...pde.accelerated.forms import Form
from ...pde.numbering import whole
from ...thinning import WholeMesh
from ..vectors import dof_places
from .meshes import whole_mesh
from .move import unsuitable_element


def pinned_mesh(equations: Equations, forms: list[Form]) -> WholeMesh:
    space = equations.spaces[STATE]
    _check_coarsenable(equations, forms)
    walls = whole(equations.comm, dof_places(space)[0][equations.walls])
    if space.dofmap().constrained_domain is not None:  # Its seam would look like a wall's end.
        walls = walls[:0]
    markers = {id(each): each for form in forms for each in form.markers.values()}
    return whole_mesh(space.mesh(), walls, [*markers.values()])


def _check_coarsenable(equations: Equations, forms: list[Form]) -> None:
    mesh = equations.spaces[STATE].mesh()
    if mesh.geometry().degree() != 1:
        raise CannotCoarsen("its cells are curved")
    if mesh.geometry().dim() != mesh.topology().dim():
        raise CannotCoarsen("its mesh is a surface in space")
    if any(each.mesh().id() != mesh.id() for each in equations.spaces):
        raise CannotCoarsen("its parameter and its state lie on different meshes")
    functions = [each for form in forms for each in form.functions()]
    if any(len(each.function_space().component()) for each in functions):
        raise CannotCoarsen("its form holds a part of a Function, from sub() or split()")
    for space in [*equations.spaces, *(each.function_space() for each in functions)]:
        if family := unsuitable_element(space, space is equations.spaces[PARAMETER]):
            raise CannotCoarsen(f"its {family} elements cannot be carried to another mesh")
