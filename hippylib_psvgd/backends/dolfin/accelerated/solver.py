"""The solver that both back ends share."""

from ...pde.accelerated.solver import Solver as Solver
