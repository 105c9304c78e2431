"""Misfits as functions of arrays of states, (levels, local unknowns)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ...common import Array
from .accelerated.solver import Levels, Weigh


class ArrayMisfit(Protocol):
    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        """Return the costs, and their derivatives by the states and by the parameters.

        The parameters are rows, and the states are (levels, unknowns, particles).
        """

    def hessian(self, states: Array, parameter: Array) -> Weigh:
        """Return the Gauss-Newton Hessian by the states and the parameter."""


@dataclass(frozen=True)
class Term:
    """½ rᵀ weight r with r = observe state - data, at one level; None stands for the identity."""

    level: int
    observe: Any
    weight: Any
    data: Array
    back: Any
    """The transpose of `observe`, times `weight`."""


class QuadraticMisfit:
    """A sum of stock discrete and continuous observations, on a serial mesh."""

    def __init__(self, terms: list[Term]) -> None:
        self._terms = terms

    def costs_and_slopes(self, states: Array, parameters: Array) -> tuple[Array, Array, Any]:
        costs, slopes = np.zeros(len(parameters)), np.zeros(states.shape)
        for term in self._terms:
            state = states[term.level]
            residuals = (state if term.observe is None else term.observe @ state) - term.data[
                :, None
            ]
            slope = term.back @ residuals
            costs += 0.5 * np.einsum(
                "ij,ij->j", residuals, residuals if term.weight is None else slope
            )
            slopes[term.level] += slope
        return costs, slopes, 0.0

    def hessian(self, states: Array, parameter: Array) -> Weigh:
        return self._weigh

    def _weigh(self, changes: Levels, directions: Array) -> tuple[Levels, float]:
        weighted: Levels = {}
        for term in self._terms:
            level, columns = term.level, changes[term.level].T
            rows = (term.back @ (columns if term.observe is None else term.observe @ columns)).T
            weighted[level] = weighted[level] + rows if level in weighted else rows
        return weighted, 0.0
