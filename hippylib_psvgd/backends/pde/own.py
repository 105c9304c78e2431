"""Predictions, gradients and Gauss-Newton actions by a model's own methods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...common import Array, InputError
from ...model.forward import Weights
from .accelerated.solver import Weigh
from .adapter import ADJOINT, MODEL_METHODS, PARAMETER, STATE, Adapter
from .hessian import OwnHessian
from .observer import Observer, Pull
from .overrides import replaced

SlopesOf = Callable[[Array], Array]
"""Maps one particle's predictions, (1, k), to a function's derivatives by them."""


class Solves(ABC):
    """At one parameter, on local arrays in FEniCS's order. A failed solve raises an error."""

    @abstractmethod
    def solve(self, parameter: Array) -> list[Any]:
        """Return the model's [state, parameter, adjoint] after a forward solve."""

    @abstractmethod
    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        """Return those of the misfit as it is stated."""

    @abstractmethod
    def observed(self, parameter: Array) -> tuple[Array, Callable[[Array], Array]]:
        """Solve; return the predictions, and the map from slopes by them to a gradient."""

    @abstractmethod
    def pull_back(self, parameter: Array, weights: Array) -> Array: ...

    @abstractmethod
    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array: ...

    def gradient(self, parameter: Array, slopes_of: SlopesOf) -> Array:
        predictions, gradient_of = self.observed(parameter)
        if np.isnan(predictions).any() or np.isneginf(predictions).any():
            raise FloatingPointError("the state, or the misfit's cost, is not finite")
        slopes = slopes_of(predictions)
        if np.isinf(predictions).any():  # The parameter is ruled out.
            return np.zeros(parameter.shape)
        if not np.isfinite(slopes).all():
            raise FloatingPointError("the misfit's cost is nan")
        return gradient_of(slopes)


class OwnSolves(Solves):
    """By the model's methods.

    Where there are several predictions, the misfit's derivatives are replaced for the length of a
    call by those of the weighted predictions. So any override of the solves still runs.
    """

    def __init__(self, adapter: Adapter) -> None:
        self._adapter, self._model, self._hessian = adapter, adapter.model, OwnHessian(adapter)
        # The parts of a stock Model are called without the prior's terms and its mass solve.
        self._is_stock, self._has_stock_cost = map(adapter.is_stock, (MODEL_METHODS, ("cost",)))
        self._x = adapter.new_vectors()
        self._load, self._gradient = map(self._model.generate_vector, (STATE, PARAMETER))
        self.inner_problems: list[Any] = []
        """Stock problems that the model's methods were seen to call."""
        self._is_solved = self._is_linearised = False

    def solve(self, parameter: Array) -> list[Any]:
        adapter, x, self._is_solved, self._is_linearised = self._adapter, self._x, False, False
        adapter.fill(x[PARAMETER], parameter)
        # One start for every solve: a result must not depend on what was solved before.
        adapter.zeroed(x[STATE])
        adapter.zeroed(x[ADJOINT])
        if (guess := adapter.first_guess()) is not None:
            adapter.add(x[STATE], 1.0, guess)
        with self._solving():
            self._model.solveFwd(x[STATE], x)
            adapter.solved(x[STATE])
        self._is_solved = True
        return x

    def cost(self, x: list[Any]) -> float:
        return self._model.misfit.cost(x) if self._has_stock_cost else self._model.cost(x)[2]

    def cost_and_gradient(self, parameter: Array) -> tuple[float, Array]:
        x = self.solve(parameter)
        if not np.isfinite(cost := self.cost(x)):
            return cost, np.zeros(parameter.shape)
        return cost, self._gradient_of_cost(x)

    def observed(self, parameter: Array) -> tuple[Array, Callable[[Array], Array]]:
        predictions, pull = self._observed(x := self.solve(parameter))
        return predictions, partial(self._pulled, x, pull)

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        x, self._is_linearised = self._solution(parameter), False
        pull = self._observed(x)[1]
        rows = [self._pulled(x, pull, each[None]) for each in weights]
        return np.reshape(rows, (len(weights), len(parameter)))

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        adapter, x = self._adapter, self._solution(parameter)
        was_linearised, self._is_linearised = self._is_linearised, False
        weighted: Any = nullcontext()
        if self._observer is None:
            weight = weights_of(self._observed(x)[0][0])
        else:
            weigh = self._observer.hessian(adapter.levels(x[STATE]), parameter, weights_of)
            weighted, weight = self._with_hessian(weigh), np.ones(1)
        with weighted, adapter.adjoint_repaired():
            if not was_linearised:
                self._hessian.linearise(x)
            actions, self._is_linearised = self._hessian.apply(directions), True
        return weight * actions

    def follows_its_misfit(self, parameter: Array) -> bool:
        """Say whether the model's cost and adjoint go by its misfit's parts, as they were read."""
        x = self.solve(parameter)
        try:
            predictions, pull = self._observed(x)
        except InputError:
            return False
        if self._adapter.is_stock(("solveAdj", "evalGradientParameter")):
            return True
        return not self._adapter.comm.allreduce(
            np.abs(self._pulled(x, pull, 0 * predictions)).sum()
        )

    @cached_property
    def _observer(self) -> Observer | None:
        """None if the model's own cost is the one prediction."""
        is_whole = len(noise := self._adapter.noise) == 1 and noise.is_misfit[0]
        return None if is_whole else Observer.of(self._adapter)

    def _observed(self, x: list[Any]) -> tuple[Array, Pull | None]:
        adapter, cost = self._adapter, self.cost(x)
        if self._observer is None:
            states = map(adapter.values, adapter.parts(x[STATE]) or [])
            finite = np.isfinite(cost) or all(np.isfinite(each).all() for each in states)
            return np.full((1, 1), cost if all(adapter.comm.allgather(finite)) else np.nan), None
        parameters = adapter.values(x[PARAMETER])[None]
        predictions, pull = self._observer(adapter.levels(x[STATE])[..., None], parameters)
        if abs(cost + adapter.noise(predictions)[0][0]) > 1e-6 * (1 + abs(cost)):
            raise InputError(
                "the misfit's data, matrix or noise have changed since the run began. If the "
                "model's solves change them, override its cost, if only to call the stock one."
            )
        return predictions, pull

    def _pulled(self, x: list[Any], pull: Pull | None, weights: Array) -> Array:
        if pull is None:
            return weights[0, 0] * self._gradient_of_cost(x)
        loads, direct = pull(weights)
        with replaced(self._model.misfit, grad=lambda i, _, out: self._put(i, loads, direct, out)):
            return self._gradient_of_cost(x)

    @contextmanager
    def _with_hessian(self, weigh: Weigh) -> Iterator[None]:
        adapter, shape = self._adapter, self._adapter.levels(self._load).shape

        def apply_ij(i: int, j: int, direction: Any, out: Any) -> None:
            changes = adapter.levels(direction) if j == STATE else np.zeros(shape)
            step = adapter.values(direction) if j == PARAMETER else 0 * adapter.values(self._x[1])
            found, direct = weigh(dict(enumerate(changes[:, None])), step[None])
            loads = np.array(
                [found.get(level, np.zeros((1, shape[1]))) for level in range(shape[0])]
            )
            self._put(i, loads.swapaxes(1, 2), direct, out)

        with replaced(self._model.misfit, apply_ij=apply_ij, setLinearizationPoint=_ignore):
            yield

    def _put(self, by: int, loads: Array, direct: Any, out: Any) -> None:
        if by == STATE:
            self._adapter.put_levels(out, np.ascontiguousarray(loads[..., 0]))
        else:
            self._adapter.fill(out, np.ravel(direct) + np.zeros(len(self._adapter.values(out))))

    def _gradient_of_cost(self, x: list[Any]) -> Array:
        adapter, model, gradient = self._adapter, self._model, self._gradient
        with self._solving(), adapter.adjoint_repaired():
            if not self._is_stock:
                model.solveAdj(adapter.zeroed(x[ADJOINT]), x)
                adapter.solved(x[ADJOINT])
                model.evalGradientParameter(x, adapter.zeroed(gradient), misfit_only=True)
                return adapter.values(adapter.solved(gradient))
            model.misfit.grad(STATE, x, adapter.zeroed(self._load))
            adapter.problem.solveAdj(adapter.zeroed(x[ADJOINT]), x, adapter.negated(self._load))
            adapter.solved(x[ADJOINT])
            adapter.problem.evalGradientParameter(x, adapter.zeroed(gradient))
            through_states = adapter.values(adapter.solved(gradient))
        model.misfit.grad(PARAMETER, x, adapter.zeroed(gradient))
        return through_states + adapter.values(gradient)

    def _solution(self, parameter: Array) -> list[Any]:
        adapter = self._adapter
        same = self._is_solved and np.array_equal(parameter, adapter.values(self._x[PARAMETER]))
        return self._x if all(adapter.comm.allgather(same)) else self.solve(parameter)

    @contextmanager
    def _solving(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            for problem in self.inner_problems:
                self._adapter.forget_failure(problem)
            raise


def _ignore(*arguments: Any, **named: Any) -> None:
    pass
