"""An array model whose solves are done by a UM-Bridge server."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...common import Array, InputError, random_stream, remark
from ...model.noise import Noise
from ...parallel.world import size_of, world
from ..arrays.forward import checked_observations
from ..arrays.model import ArrayModel, model_of_parts
from ..arrays.priors import GaussianPrior, IndependentPrior, check_prior
from .client import FailedSolve
from .server import ServedForward, ServedMisfit, Server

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
        `ApplyHessian` for a log-likelihood. A forward map has all that a `forward_model` has.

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
    server = Server(url, name, config, patience)
    centre, nearby = _two_points(prior)
    if server.n_inputs != len(centre):
        raise InputError(f"{server} takes {server.n_inputs} numbers; the prior has {len(centre)}.")
    forward, law = _forward_and_noise(server, data, noise)
    try:
        if np.isfinite(forward.at_one(centre)).all():
            server.gradient(centre, np.ones(server.n_outputs))
    except FailedSolve as failure:
        raise InputError(f"{server} fails at the centre of the prior: {failure}") from None
    server.keeps_state = _keeps_state(server, centre, nearby)
    forward.n_requests = _requests_in_flight(server, parallel_requests)
    return model_of_parts(forward, law, prior)


def _forward_and_noise(server: Server, data: Any, noise: Any) -> tuple[ServedForward, Noise]:
    if data is None:
        if server.n_outputs != 1:
            raise InputError(
                f"{server} returns {server.n_outputs} numbers, so it is no log-likelihood. If it "
                "is a forward map, give data and noise."
            )
        return ServedMisfit(server), Noise.misfit()
    data, noise = checked_observations(data, noise)
    if data.size != server.n_outputs or data.ndim > 1:
        raise InputError(f"data must be {server.n_outputs} finite numbers, as {server} returns.")
    return ServedForward(server), Noise.gaussian(data.ravel(), noise.ravel())


def _keeps_state(server: Server, centre: Array, nearby: Array) -> bool:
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


def _requests_in_flight(server: Server, wanted: int | None) -> int:
    if not server.keeps_state:
        return wanted or _USUAL_REQUESTS
    if wanted == 1:
        return 1
    if wanted is not None or size_of(world()) > 1:
        raise InputError(
            f"{server} {_KEEPS_STATE}. Pass parallel_requests=1 and give each MPI process a server "
            "of its own, or let Gradient solve at its own input."
        )
    text = (
        f"{server} {_KEEPS_STATE}. So it gets one request at a time, as with parallel_requests=1, "
        "and no other client may use it during the run."
    )
    warnings.warn(remark("server", text), stacklevel=3)
    return 1


def _two_points(prior: GaussianPrior | IndependentPrior) -> Array:
    """Return the prior's median, and a draw from it."""
    size = len(prior.mean) if isinstance(prior, GaussianPrior) else prior.size
    normal = np.outer([0.0, 1.0], random_stream(0, "served state").standard_normal(size))
    if isinstance(prior, GaussianPrior):
        return prior.mean + prior._colour(normal)
    return prior._map(normal, np.arange(size))[0]
