"""An array model whose solves are done by a UM-Bridge server."""

from __future__ import annotations

import json
import numbers
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..common import Array, InputError
from .arrays import ArrayModel
from .noise_laws import gaussian_normaliser
from .priors import GaussianPrior, IndependentPrior

FIRST_PAUSE, LONGEST_PAUSE = 0.05, 5.0
"""Seconds between attempts. They double: a hiccup costs little, and a restart is not flooded."""
PATIENCE_AT_FIRST = 2.0
"""A server that has never answered most likely has another address, which is best said soon."""


def umbridge_model(
    url: str,
    name: str,
    prior: GaussianPrior | IndependentPrior,
    *,
    data: Any = None,
    noise: Any = None,
    config: Mapping[str, Any] | None = None,
    parallel_requests: int = 8,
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
        How many requests each MPI process keeps in flight.
    patience
        For how many seconds a lost connection is tried again, before `ConnectionError`.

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
    if not isinstance(prior, (GaussianPrior, IndependentPrior)):
        raise InputError("the prior must be a GaussianPrior, UniformPrior or IndependentPrior.")
    if not (isinstance(parallel_requests, numbers.Integral) and parallel_requests >= 1):
        raise InputError(f"parallel_requests must be 1 or more, not {parallel_requests!r}.")
    if not (isinstance(patience, numbers.Real) and patience >= 0):
        raise InputError(f"patience must be a number of seconds, not {patience!r}.")
    if (data is None) != (noise is None):
        raise InputError("give both data and noise for a forward map, or neither.")
    server = _Server(url, name, config, patience)
    centre = _median(prior)
    if server.n_inputs != len(centre):
        raise InputError(f"{server} takes {server.n_inputs} numbers; the prior has {len(centre)}.")
    likelihood = _LogLikelihood(server) if data is None else _ForwardMap(server, data, noise)
    try:
        likelihood(centre)
    except _FailedSolve as failure:
        raise InputError(f"{server} fails at the centre of the prior: {failure}") from None

    def at_one(point: Array) -> tuple[float, Array]:
        try:
            return likelihood(point)
        except _FailedSolve:
            return np.nan, np.zeros(len(point))

    def at_many(points: Array) -> tuple[Array, Array]:
        with ThreadPoolExecutor(parallel_requests) as pool:
            values, gradients = zip(*pool.map(at_one, points), strict=True)
        return np.array(values), np.array(gradients)

    return ArrayModel(
        at_many,
        prior,
        batched=True,
        n_observations=None if data is None else server.n_outputs,
        log_normaliser=None
        if data is None
        else gaussian_normaliser(server.n_outputs, np.array(noise, float)),
        hessian_action=likelihood.hessian_action if likelihood.has_hessian else None,
    )


class _FailedSolve(ArithmeticError):
    """The server is there, and has no finite answer at this point."""


class _Server:
    """One served model, as a map of flat arrays."""

    def __init__(self, url: str, name: str, config: Any, patience: float) -> None:
        try:
            import umbridge
        except ImportError as error:
            raise ImportError("umbridge_model needs the package's `umbridge` extra.") from error
        if not (isinstance(url, str) and url.lower().startswith(("http://", "https://"))):
            raise InputError(f"the server's address must begin with http:// or https://: {url!r}.")
        try:
            self._config = json.loads(json.dumps(dict(config or {}), allow_nan=False))
        except (TypeError, ValueError) as error:
            raise InputError(f"config must be a dictionary that JSON can hold: {error}.") from None
        self._url, self._name = url.rstrip("/"), name
        self._list_models = lambda: umbridge.supported_models(self._url)
        self._patience = min(patience, PATIENCE_AT_FIRST)
        try:
            names = self._ask(self._list_models)
            if name not in names:
                raise InputError(f"{self._url} has no model {name!r}; it offers {names}.")
            self.client = self._ask(umbridge.HTTPModel, self._url, name)
            self._input_sizes = self._ask(self.client.get_input_sizes, self._config)
            self._output_sizes = self._ask(self.client.get_output_sizes, self._config)
        except (ConnectionError, _FailedSolve) as error:
            raise InputError(f"{error} Check the address, and that the server runs.") from None
        self._patience = patience
        self.n_inputs, self.n_outputs = sum(self._input_sizes), sum(self._output_sizes)
        if not self.client.supports_evaluate():
            raise InputError(f"{self} does not support Evaluate.")
        if not self.client.supports_gradient():
            raise InputError(
                f"{self} offers no gradient, and sampling needs one. Implement Gradient in the "
                "server, by an adjoint or by automatic differentiation, and declare its support."
            )

    def __str__(self) -> str:
        return f"the model {self._name!r} at {self._url}"

    def evaluate(self, point: Array) -> Array:
        outputs = self._ask(self.client, _blocks(point, self._input_sizes), self._config)
        return self._joined(outputs, self._output_sizes)

    def gradient(self, point: Array, weights: Array) -> Array:
        """Return the transposed Jacobian times `weights`."""
        inputs, weighted = _blocks(point, self._input_sizes), _blocks(weights, self._output_sizes)

        def block(i: int, j: int) -> Any:
            return self._ask(self.client.gradient, j, i, inputs, weighted[j], self._config)

        return self._product(block, self._input_sizes, self._output_sizes)

    def jacobian(self, point: Array, direction: Array) -> Array:
        inputs, steps = _blocks(point, self._input_sizes), _blocks(direction, self._input_sizes)

        def block(i: int, j: int) -> Any:
            return self._ask(self.client.apply_jacobian, i, j, inputs, steps[j], self._config)

        return self._product(block, self._output_sizes, self._input_sizes)

    def hessian(self, point: Array, direction: Array) -> Array:
        """Return the Hessian of the one output times `direction`."""
        inputs, steps = _blocks(point, self._input_sizes), _blocks(direction, self._input_sizes)
        apply = self.client.apply_hessian

        def block(i: int, j: int) -> Any:
            return self._ask(apply, 0, i, j, inputs, [1.0], steps[j], self._config)

        return self._product(block, self._input_sizes, self._input_sizes)

    def _product(self, block: Callable[[int, int], Any], rows: Any, columns: Any) -> Array:
        """Add up a block matrix's products, which the protocol gives one block at a time."""
        terms = [[block(i, j) for i in range(len(rows))] for j in range(len(columns))]
        return np.sum([self._joined(term, rows) for term in terms], axis=0)

    def _joined(self, blocks: Any, sizes: list[int]) -> Array:
        if (found := [np.size(each) for each in blocks]) != sizes:
            raise InputError(f"{self} returned vectors of sizes {found}, not {sizes}.")
        joined = np.hstack([np.array(each, dtype=float) for each in blocks])
        if not np.isfinite(joined).all():
            raise _FailedSolve("its answer is not finite.")
        return joined

    def _ask(self, request: Callable[..., Any], *arguments: Any) -> Any:
        """Make a request, again and again while the connection is lost."""
        pause, lost_at = FIRST_PAUSE, None
        while True:
            try:
                return self._ask_once(request, arguments)
            except OSError as error:  # As all errors of `requests` are.
                lost_at = lost_at or time.monotonic()
                if time.monotonic() - lost_at >= self._patience:
                    raise ConnectionError(
                        f"no UM-Bridge server has answered at {self._url} for "
                        f"{self._patience:g} s ({type(error).__name__})."
                    ) from error
            time.sleep(pause)
            pause = min(2 * pause, LONGEST_PAUSE)

    def _ask_once(self, request: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        from requests.exceptions import JSONDecodeError

        try:
            return request(*arguments)
        except JSONDecodeError as error:
            # A model that raises or returns NaN gives such a reply. So does a gateway whose server
            # is gone, and then the list of models cannot be had either.
            self._list_models()
            raise _FailedSolve(f"the reply was {error.doc[:200]!r}.") from None
        except OSError:
            raise
        except Exception as error:  # `umbridge` has no class for the protocol's errors.
            raise InputError(f"{self} refused a request: {error}") from error


class _LogLikelihood:
    def __init__(self, server: _Server) -> None:
        if server.n_outputs != 1:
            raise InputError(
                f"{server} returns {server.n_outputs} numbers, so it is no log-likelihood. If it "
                "is a forward map, give data and noise."
            )
        self._server, self.has_hessian = server, server.client.supports_apply_hessian()

    def __call__(self, point: Array) -> tuple[float, Array]:
        return self._server.evaluate(point)[0], self._server.gradient(point, np.ones(1))

    def hessian_action(self, point: Array, direction: Array) -> Array:
        return -self._server.hessian(point, direction)


class _ForwardMap:
    def __init__(self, server: _Server, data: Any, noise: Any) -> None:
        try:
            self._data, self._noise = np.array(data, float, ndmin=1), np.array(noise, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"data and noise must be numbers: {error}.") from None
        shape = (server.n_outputs,)
        if self._data.shape != shape or not np.isfinite(self._data).all():
            raise InputError(f"data must be {shape[0]} finite numbers, as {server} returns.")
        usable = np.isfinite(self._noise) & (self._noise > 0)
        if self._noise.shape not in ((), shape) or not usable.all():
            raise InputError("noise must be a positive number, or one for each observation.")
        self._server, self.has_hessian = server, server.client.supports_apply_jacobian()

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
        raise _FailedSolve("JSON cannot hold a number that is not finite.")
    return [block.tolist() for block in np.split(vector, np.cumsum(sizes)[:-1])]


def _median(prior: GaussianPrior | IndependentPrior) -> Array:
    if isinstance(prior, GaussianPrior):
        return prior.mean
    return prior._to_user(np.zeros((1, prior.size)), np.arange(prior.size))[0]
