"""A problem's equations, read once: one step if it is steady, else one for each time."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ....common import Array
from ..move import Move
from ..numbering import whole
from .assembly import Assembly
from .forms import Field, Form

_NEWTON_SETTINGS = {
    "relative_tolerance": 1e-9,
    "absolute_tolerance": 1e-10,
    "maximum_iterations": 50,
    "relaxation_parameter": 1.0,
}
"""dolfin's defaults."""


class Forms:
    """One step's residual R(state, previous state, parameter), and its derivatives.

    Each is spelt as hIPPYlib spells it, since the spelling decides the quadrature.
    """

    def __init__(self, equations: Equations, matrix: Form, load: Form | None, weak: Form) -> None:
        self._equations, self.matrix, self._weak = equations, matrix, weak
        self.load = load
        """The right-hand side, or None for zero; of a nonlinear problem, the residual."""
        self.gradient = weak.derivative(equations.parameter.symbol)
        changes = any(matrix.reads(each.function) for each in (equations.state, equations.previous))
        self.matrix_identity = None if changes else matrix.identity()
        """The same for all steps whose matrix is; None if the matrix changes with the state."""
        self._assembler = cache(equations.assembly.vector)
        for each in filter(None, (load, self.gradient)):  # So that any error comes now.
            self._assembler(each)

    def assembled_by(
        self, equations: Equations, assembler: Callable[[Form], Callable[[], Array]]
    ) -> Forms:
        """Return the same forms, for the fields of other `equations`."""
        other = copy.copy(self)
        other._equations, other._assembler = equations, cache(assembler)
        return other

    def moved(self, equations: Equations, move: Move) -> Forms:
        """A nonlinear term can make the compiler take many more points than the order needs.

        It also gives a gradient more points than the equation. In wide cells, that would be the
        gradient of another function.
        """
        matrix, load, enough = self.matrix, self.load, 2 * self.matrix.element_degree() + 1
        if not equations.is_linear and matrix.quadrature_degree() > enough + 1:
            matrix, load = matrix.with_quadrature(enough), load and load.with_quadrature(enough)
        solved = filter(None, [matrix, load] if equations.is_linear else [load])
        degree = max(each.quadrature_degree() for each in solved)
        weak = self._weak.with_quadrature(degree).moved(move)
        return Forms(equations, matrix.moved(move), load and load.moved(move), weak)

    def assembled(self, form: Form | None) -> Array:
        """Return one of the linear forms at the present fields."""
        if form is None:
            return np.zeros(self._equations.adjoint.values.shape)
        return self._assembler(form)()

    def residual(self) -> Array:
        """Assemble R at the present state."""
        load = self.assembled(self.load)
        return self.assembled(self._product) - load if self._equations.is_linear else load

    @cached_property
    def _product(self) -> Form:
        return self.matrix.action(self._equations.state.symbol)

    @cached_property
    def carried(self) -> Form:
        """The adjoint times the residual's derivative by the previous state."""
        return self._weak.derivative(self._equations.previous.symbol)

    @cached_property
    def by_parameter(self) -> Form:
        return self._derivative(self._equations.parameter)

    @cached_property
    def by_previous(self) -> Form:
        return self._derivative(self._equations.previous)

    def _derivative(self, field: Field) -> Form:
        return self._weak.derivative(self._equations.adjoint.symbol).derivative(field.symbol)


@dataclass(frozen=True)
class Step:
    forms: Forms
    wall_values: Array
    extra_load: Array | float = 0.0
    """A fixed source that is not in the form."""


class Equations:
    """A back end reads the fields, the walls and the steps off a problem."""

    state: Field
    parameter: Field
    adjoint: Field
    previous: Field
    walls: Array
    """The local unknowns that Dirichlet conditions fix."""
    wall_weights: Array | float = 1.0
    """Theirs in the residual whose norm ends Newton's iteration."""
    steps: list[Step]

    def __init__(self, spaces: list[Any], is_linear: bool, assembly: Assembly) -> None:
        self.spaces, self.is_linear = spaces, is_linear
        self.comm, self.assembly = assembly.comm, assembly
        self.initial_state: Array | None = None
        self.reference: Array | None = None
        """Where Newton's method starts, if it need not follow dolfin's."""
        self.is_coarse = False
        """Whether they are a coarse level's, whose solution need only be close to the model's."""
        self.newton = dict(_NEWTON_SETTINGS)

    def fields(self) -> tuple[Field, Field, Field, Field]:
        return self.state, self.parameter, self.adjoint, self.previous

    def forms(self) -> list[Form]:
        """Return the forms that a cost and its gradient assemble."""
        distinct = dict.fromkeys(step.forms for step in self.steps)
        found = (form for each in distinct for form in (each.matrix, each.load, each.gradient))
        return [*filter(None, found)]

    def moved(self, move: Move) -> Equations:
        """Return the same equations on another mesh. Collective over this one."""
        other, states = copy.copy(self), move.pair(self.spaces[0])
        other.spaces = [*map(move.space, self.spaces)]
        other.assembly = type(self.assembly)(move.mesh)
        other.comm, other.is_coarse = other.assembly.comm, True
        other.state, other.parameter, other.adjoint, other.previous = (
            type(each)(space, each.symbol)
            for space, each in zip([*other.spaces, other.spaces[0]], self.fields(), strict=True)
        )
        for field in other.fields():
            move.replace(field.symbol, field.function)
        if self.initial_state is not None:
            other.initial_state = states.projected(self.initial_state)
        has_loads = any(np.ndim(step.extra_load) for step in self.steps)
        if self.reference is not None:
            is_needed = has_loads or not self.is_linear
            other.reference = states.projected(self.reference) if is_needed else None
        other.walls, sources, factors = states.walls(self.walls)
        distinct = dict.fromkeys(step.forms for step in self.steps)
        forms = {each: each.moved(other, move) for each in distinct}
        inside = ~np.isin(np.arange(len(self.state.values)), self.walls)
        other.steps = [
            Step(
                forms[step.forms],
                factors * whole(self.comm, step.wall_values)[sources],
                states.loads(inside * step.extra_load) if has_loads else 0.0,
            )
            for step in self.steps
        ]
        return other
