"""One model of a UM-Bridge server, as a map of flat arrays and as a forward map."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from ...common import Array, InputError
from ...model.acceleration import Acceleration
from ...model.forward import Forward, Slopes, Weights, blocks
from ..arrays.forward import surviving
from .client import Client, FailedSolve


class Server:
    def __init__(self, url: str, name: str, config: Any, patience: float) -> None:
        if not (isinstance(url, str) and url.lower().startswith(("http://", "https://"))):
            raise InputError(f"the server's address must begin with http:// or https://: {url!r}.")
        try:
            config = json.loads(json.dumps(dict(config or {}), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"config must be a dictionary that JSON can hold: {error}.") from None
        self.client = client = Client(url, patience)
        self._name, self.keeps_state = name, False
        self._common = {"name": name, "config": config}
        try:
            if (version := client.ask("Info", "protocolVersion")) != 1.0:
                raise InputError(f"{client.url} speaks version {version} of UM-Bridge, not 1.0.")
            if name not in (names := client.ask("Info", "models")):
                raise InputError(f"{client.url} has no model {name!r}; it offers {names}.")
            self.support = client.ask("ModelInfo", "support", {"name": name})
            self._input_sizes = client.ask("InputSizes", "inputSizes", self._common)
            self._output_sizes = client.ask("OutputSizes", "outputSizes", self._common)
        except ConnectionError as error:
            raise InputError(f"{error} Check the address, and that the server runs.") from None
        self.n_inputs, self.n_outputs = sum(self._input_sizes), sum(self._output_sizes)
        if not self.support.get("Evaluate"):
            raise InputError(f"{self} does not support Evaluate.")
        if not self.support.get("Gradient"):
            raise InputError(
                f"{self} offers no gradient, and sampling needs one. Implement Gradient in the "
                "server, by an adjoint or by automatic differentiation, and declare its support."
            )

    def __str__(self) -> str:
        return f"the model {self._name!r} at {self.client.url}"

    def evaluate(self, point: Array, may_rule_out: bool = False) -> Array:
        output = self.client.solve("Evaluate", self._at(point))
        if may_rule_out and output == [[-np.inf]]:
            return np.array([-np.inf])
        return self._joined(output, self._output_sizes)

    def gradient(self, point: Array, weights: Array, after: Array | None = None) -> Array:
        """Return the transposed Jacobian times `weights`; `after` is the last point evaluated."""
        weighted = _blocks(weights, self._output_sizes)

        def block(i: int, j: int) -> Any:
            return self._derivative("Gradient", point, after, outWrt=j, inWrt=i, sens=weighted[j])

        return self._product(block, self._input_sizes, self._output_sizes)

    def jacobian(self, point: Array, direction: Array) -> Array:
        steps = _blocks(direction, self._input_sizes)

        def block(i: int, j: int) -> Any:
            return self._derivative("ApplyJacobian", point, outWrt=i, inWrt=j, vec=steps[j])

        return self._product(block, self._output_sizes, self._input_sizes)

    def hessian(self, point: Array, direction: Array) -> Array:
        """Return the Hessian of the one output times `direction`."""
        steps = _blocks(direction, self._input_sizes)

        def block(i: int, j: int) -> Any:
            return self._derivative(
                "ApplyHessian", point, outWrt=0, inWrt1=i, inWrt2=j, sens=[1.0], vec=steps[j]
            )

        return self._product(block, self._input_sizes, self._input_sizes)

    def _at(self, point: Array) -> dict[str, Any]:
        return self._common | {"input": _blocks(point, self._input_sizes)}

    def _derivative(self, path: str, point: Array, after: Array | None = None, **more: Any) -> Any:
        # A server that was restarted between two attempts has lost its state.
        before = self._at(point if after is None else after) if self.keeps_state else None
        return self.client.solve(path, self._at(point) | more, before)

    def _product(self, block: Callable[[int, int], Any], rows: Any, columns: Any) -> Array:
        """Add up a block matrix's products, which the protocol gives one block at a time."""
        terms = [[block(i, j) for i in range(len(rows))] for j in range(len(columns))]
        return np.sum([self._joined(term, rows) for term in terms], axis=0)

    def _joined(self, blocks: Any, sizes: list[int]) -> Array:
        if (found := [np.size(each) for each in blocks]) != sizes:
            raise InputError(f"{self} returned vectors of sizes {found}, not {sizes}.")
        joined = np.hstack([np.array(each, dtype=float) for each in blocks])
        if not np.isfinite(joined).all():
            raise FailedSolve("its answer is not finite.")
        return joined


def _blocks(vector: Array, sizes: list[int]) -> list[list[float]]:
    if not np.isfinite(vector).all():
        raise FailedSolve("JSON cannot hold a number that is not finite.")
    return [block.tolist() for block in np.split(vector, np.cumsum(sizes)[:-1])]


class ServedForward(Forward):
    batched, n_requests = True, 1

    def __init__(self, server: Server, hessian: str = "ApplyJacobian") -> None:
        self._server, self.has_curvature = server, bool(server.support.get(hessian))
        self._is_joined = False

    def join(self, acceleration: Acceleration | None, offered: list[Any]) -> int:
        self._is_joined = True
        return 0

    def predict(self, parameters: Array) -> Array:
        return self._requests(self.at_one, self._server.n_outputs, parameters)

    def gradients(self, parameters: Array, slopes_of: Slopes) -> Array:
        found, keeps_state = np.empty(parameters.shape), self._server.keeps_state
        for rows in blocks(len(parameters), int(keeps_state)):
            predictions = self.predict(points := parameters[rows])
            slopes = np.where(np.isfinite(predictions), slopes_of(rows, predictions), np.nan)
            if keeps_state and self._is_joined:  # Another experiment may have used the server.
                self.predict(points)
            found[rows] = self._requests(self._pulled, points.shape[1], points, slopes)
        return found

    def pull_back(self, parameter: Array, weights: Array) -> Array:
        self.predict(parameter[None])
        return self._requests(partial(self._pulled, parameter), len(parameter), weights)

    def curvature(self, parameter: Array, directions: Array, weights_of: Weights) -> Array:
        action = partial(self._action, parameter, weights_of(self.predict(parameter[None])[0]))
        return self._requests(action, len(parameter), directions)

    def at_one(self, point: Array) -> Array:
        return self._server.evaluate(point)

    def _pulled(self, point: Array, weights: Array) -> Array:
        return self._server.gradient(point, weights)

    def _action(self, point: Array, weights: Array, direction: Array) -> Array:
        return self._server.gradient(point, weights * self._server.jacobian(point, direction))

    def _requests(self, ask: Callable[..., Array], size: int, *arguments: Array) -> Array:
        """Ask about each row, with several requests in flight. A failed solve gives NaN."""

        def answer(*row: Array) -> Array:
            with surviving():
                if np.isfinite(row[-1]).all():
                    return ask(*row)
            return np.full(size, np.nan)

        pool, client = ThreadPoolExecutor(self.n_requests), self._server.client
        client.abandoned = abandoned = threading.Event()
        try:
            return np.reshape([*pool.map(answer, *arguments)], (-1, size))
        finally:  # After an error, the other requests must not hold up the checkpoint.
            abandoned.set()
            client.abandoned = threading.Event()
            pool.shutdown(wait=False, cancel_futures=True)


class ServedMisfit(ServedForward):
    """Its one prediction is minus the log-likelihood."""

    def __init__(self, server: Server) -> None:
        super().__init__(server, "ApplyHessian")

    def at_one(self, point: Array) -> Array:
        return -self._server.evaluate(point, may_rule_out=True)

    def _pulled(self, point: Array, weights: Array) -> Array:
        return -weights * self._server.gradient(point, np.ones(1))

    def _action(self, point: Array, weights: Array, direction: Array) -> Array:
        return -weights * self._server.hessian(point, direction)
