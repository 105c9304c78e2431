"""An array model whose solves are done by a UM-Bridge server."""

from __future__ import annotations

import json
import numbers
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ...common import Array, InputError, random_stream
from ...model.failures import note_failure
from ...model.noise import gaussian_normaliser
from ...parallel.world import size_of, world
from ..arrays.forward import checked_observations
from ..arrays.model import ArrayModel
from ..arrays.priors import GaussianPrior, IndependentPrior, check_prior
from .client import Client, FailedSolve

_USUAL_REQUESTS = 8
_SAME_GRADIENT = 1e-3
"""Relative. Iterative solvers that start from their last solution differ by less."""
_KEEPS_STATE = (
    "keeps state between requests: its gradient at one point changes when another point is "
    "evaluated in between"
)


def umbridge_model(
    url: str,
    name: str,
    prior: GaussianPrior | IndependentPrior,
    *,
    data: Any = None,
    noise: Any = None,
    config: Mapping[str, Any] | None = None,
    parallel_requests: int | None = None,
    patience: float = 120.0,
) -> ArrayModel:
    """Return the model that a UM-Bridge server offers, with its gradient.

    Several input vectors are joined into one parameter, and several output vectors into one
    prediction, in their order.

    Parameters
    ----------
    url, name
        The server's address, and the model's name there.
    prior
        As for an `ArrayModel`.
    data, noise
        For a forward map: the observations, and their Gaussian noise's standard deviation, one
        for all or one each. Without them, the server's one output is the log-likelihood.
    config
        Sent with every request.
    parallel_requests
        How many requests each MPI process keeps in flight: 8, or 1 if the server is found to keep
        state between requests.
    patience
        For how many seconds a lost connection or a gateway's error is tried again, before
        `ConnectionError`.

    Returns
    -------
    ArrayModel
        With Hessian actions, if the server offers `ApplyJacobian` for a forward map or
        `ApplyHessian` for a log-likelihood.

    Examples
    --------
    With a server running at `url`:

    >>> import hippylib_psvgd as psvgd
    >>> def posterior(url):
    ...     prior = psvgd.GaussianPrior([0.0, 0.0], 1.0)
    ...     model = psvgd.umbridge_model(url, "forward", prior, data=[1.2, 0.4], noise=0.1)
    ...     return psvgd.sample(model)
    """
    check_prior(prior)
    if parallel_requests is not None and not (
        isinstance(parallel_requests, numbers.Integral) and parallel_requests >= 1
    ):
        raise InputError(f"parallel_requests must be 1 or more, not {parallel_requests!r}.")
    if not (isinstance(patience, numbers.Real) and patience >= 0):
        raise InputError(f"patience must be a number of seconds, not {patience!r}.")
    if (data is None) != (noise is None):
        raise InputError("give both data and noise for a forward map, or neither.")
    server = _Server(url, name, config, patience)
    centre, nearby = _two_points(prior)
    if server.n_inputs != len(centre):
        raise InputError(f"{server} takes {server.n_inputs} numbers; the prior has {len(centre)}.")
    likelihood = _LogLikelihood(server) if data is None else _ForwardMap(server, data, noise)
    try:
        likelihood(centre)
    except FailedSolve as failure:
        raise InputError(f"{server} fails at the centre of the prior: {failure}") from None
    server.keeps_state = _keeps_state(server, centre, nearby)
    n_requests = _requests_in_flight(server, parallel_requests)

    def at_one(point: Array) -> tuple[float, Array]:
        try:
            return likelihood(point)
        except FailedSolve as failure:
            note_failure(failure)
            return np.nan, np.zeros(len(point))

    def at_many(points: Array) -> tuple[Array, Array]:
        pool, abandoned = ThreadPoolExecutor(n_requests), threading.Event()
        server.client.abandoned = abandoned
        try:
            values, gradients = zip(*pool.map(at_one, points), strict=True)
        finally:  # After an error, the other requests must not hold up the checkpoint.
            abandoned.set()
            server.client.abandoned = threading.Event()
            pool.shutdown(wait=False, cancel_futures=True)
        return np.array(values), np.array(gradients)

    def hessian_action(point: Array, direction: Array) -> Array:
        if server.keeps_state:
            likelihood(point)
        return likelihood.hessian_action(point, direction)

    return ArrayModel(
        at_many,
        prior,
        batched=True,
        n_observations=None if data is None else server.n_outputs,
        log_normaliser=likelihood.log_normaliser,
        hessian_action=hessian_action if likelihood.has_hessian else None,
    )


def _keeps_state(server: _Server, centre: Array, nearby: Array) -> bool:
    """Say whether a gradient depends on the last point evaluated, as in many adjoint codes."""
    weights = np.linspace(1.0, 2.0, server.n_outputs)
    server.keeps_state = True  # Until it is known, repeated requests must allow for that.
    for share in (1.0, 0.1, 0.01):
        other = centre + share * (nearby - centre)
        try:
            server.evaluate(centre)
            expected = server.gradient(centre, weights)
            server.evaluate(other)
            scale = max(map(np.linalg.norm, (expected, server.gradient(other, weights))))
        except FailedSolve:
            continue
        try:
            found = server.gradient(centre, weights, after=other)
        except (FailedSolve, InputError):
            return True
        return bool(np.linalg.norm(found - expected) > _SAME_GRADIENT * share * scale)
    return False


def _requests_in_flight(server: _Server, wanted: int | None) -> int:
    if not server.keeps_state:
        return wanted or _USUAL_REQUESTS
    if wanted == 1:
        return 1
    if wanted is not None or size_of(world()) > 1:
        raise InputError(
            f"{server} {_KEEPS_STATE}. Pass parallel_requests=1 and give each MPI process a server "
            "of its own, or let Gradient solve at its own input."
        )
    warnings.warn(
        f"{server} {_KEEPS_STATE}. So it gets one request at a time, as with parallel_requests=1, "
        "and no other client may use it during the run.",
        stacklevel=3,
    )
    return 1


class _Server:
    """One served model, as a map of flat arrays."""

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


class _LogLikelihood:
    log_normaliser = None

    def __init__(self, server: _Server) -> None:
        if server.n_outputs != 1:
            raise InputError(
                f"{server} returns {server.n_outputs} numbers, so it is no log-likelihood. If it "
                "is a forward map, give data and noise."
            )
        self._server, self.has_hessian = server, server.support.get("ApplyHessian")

    def __call__(self, point: Array) -> tuple[float, Array]:
        if np.isneginf(value := self._server.evaluate(point, may_rule_out=True)[0]):
            return value, np.zeros(len(point))
        return value, self._server.gradient(point, np.ones(1))

    def hessian_action(self, point: Array, direction: Array) -> Array:
        return -self._server.hessian(point, direction)


class _ForwardMap:
    def __init__(self, server: _Server, data: Any, noise: Any) -> None:
        self._data, self._noise = checked_observations(data, noise)
        if self._data.size != server.n_outputs or self._data.ndim > 1:
            raise InputError(
                f"data must be {server.n_outputs} finite numbers, as {server} returns."
            )
        self._server, self.has_hessian = server, server.support.get("ApplyJacobian")
        self.log_normaliser = gaussian_normaliser(len(self._data), self._noise)

    def __call__(self, point: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):  # The caller's setting does not reach this thread.
            residuals = (self._data - self._server.evaluate(point)) / self._noise
            weights = residuals / self._noise
            return -0.5 * residuals @ residuals, self._server.gradient(point, weights)

    def hessian_action(self, point: Array, direction: Array) -> Array:
        change = self._server.jacobian(point, direction)
        return self._server.gradient(point, change / self._noise**2)


def _blocks(vector: Array, sizes: list[int]) -> list[list[float]]:
    if not np.isfinite(vector).all():
        raise FailedSolve("JSON cannot hold a number that is not finite.")
    return [block.tolist() for block in np.split(vector, np.cumsum(sizes)[:-1])]


def _two_points(prior: GaussianPrior | IndependentPrior) -> Array:
    """Return the prior's median, and a draw from it."""
    size = len(prior.mean) if isinstance(prior, GaussianPrior) else prior.size
    normal = np.outer([0.0, 1.0], random_stream(0, "served state").standard_normal(size))
    if isinstance(prior, GaussianPrior):
        return prior.mean + prior._colour(normal)
    return prior._map(normal, np.arange(size))[0]
