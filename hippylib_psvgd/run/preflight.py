"""What is checked before any long work: the arguments, the memory and the processes' models."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import InputError
from ..inference import STEIN_METHODS, Settings
from ..inference.estimate.groups import FEWEST_GROUPS
from ..inference.kernels import gaussian_kernel
from ..inference.ledger import MOST_DIRECTIONS
from ..parallel import Comm, available_memory, failing_together
from ..parallel.world import size_of

METHODS = {
    # method: (particles, tolerance)
    "auto": (64, 0.012),
    "laplace": (64, 0.05),
    "transport": (256, 0.05),
    "dili": (64, 0.05),
    "psvgd": (256, 0.05),
    "svgd": (256, 0.05),
}
MOST_PARTICLES, USUAL_BUDGET = 16_384, 200_000
_VECTORS_A_PARTICLE, _VECTORS_BESIDES = 16, 3000
"""Peak memory, in parameter vectors. The second is the warm-up's pool and a small subspace."""
_RESERVED_DIRECTIONS, _VECTORS_A_DIRECTION = 256, 10


def checked_settings(
    n_groups: int = 1, stored: int | None = None, has_coarse: bool = False, **given: Any
) -> Settings:
    """Fill in the defaults that depend on the method, and refuse what cannot work.

    There is a particle for each of `n_groups` of processes, or as many as a checkpoint has
    `stored`.
    """
    method = given["method"]
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"method must be one of {', '.join(METHODS)}; not {method!r}.")
    particles, tolerance = METHODS[method]
    given["kernel"] = _checked_kernel(given["kernel"], method)
    particles, radial = min(max(particles, n_groups), MOST_PARTICLES), given["kernel"] is not None
    budget = given["max_evaluations"]
    if budget is not None:
        _check_whole("max_evaluations", budget, 1)
        # Few particles that arrive are better than many that do not.
        if not radial and not has_coarse:
            each = {"transport": 30, "laplace": 10}.get(method, 60)
            particles = int(np.clip(budget // each, 16, particles))
    defaults = {
        "n_particles": stored or particles,
        "tolerance": tolerance,
        "max_evaluations": 10**12 if radial else USUAL_BUDGET,
    }
    given.update({name: value for name, value in defaults.items() if given[name] is None})
    check_particles(method, given["n_particles"])
    for name, least in (("seed", 0), ("max_iterations", 1), ("rebuild_every", 1)):
        _check_whole(name, given[name], least)
    for name in ("tolerance", "rank_tolerance", "step_tolerance", "cycle_tolerance"):
        check_positive(name, given[name], or_zero=name in ("step_tolerance", "cycle_tolerance"))
        given[name] = float(given[name])
    given["quantities"] = _checked_quantities(given["quantities"])
    if given["max_evaluations"] < given["n_particles"] + 20:
        raise InputError(
            f"max_evaluations={given['max_evaluations']} does not pay for one solve at each of "
            f"{given['n_particles']} particles and the start-up checks."
        )
    whole = {name: int(v) for name, v in given.items() if isinstance(v, numbers.Integral)}
    settings = Settings(**{**given, **whole}, n_chains=int(given["n_particles"]))
    if budget is None and method == "psvgd":  # It is meant for thousands of particles too.
        enough = settings.max_iterations * settings.n_particles
        return replace(settings, max_evaluations=max(settings.max_evaluations, enough))
    return settings


def _checked_kernel(kernel: Any, method: str) -> Any:
    if method not in STEIN_METHODS:
        if kernel is not None and kernel is not gaussian_kernel:
            raise InputError(f'kernel is for "psvgd" and "svgd"; "{method}" has its own.')
        return None
    if kernel is not None and not callable(kernel):
        raise InputError("kernel must be a function of the squared distances.")
    return gaussian_kernel if kernel is None and method == "svgd" else kernel


def _checked_quantities(quantities: Any) -> dict[str, Any]:
    if quantities is None:
        return {}
    if not isinstance(quantities, Mapping) or not all(isinstance(name, str) for name in quantities):
        raise InputError("quantities must be a dictionary from names to functions.")
    return dict(sorted(quantities.items()))


def check_particles(method: str, n: Any) -> None:
    _check_whole("n_particles", n, 2 if method in STEIN_METHODS else FEWEST_GROUPS, MOST_PARTICLES)


def check_positive(name: str, value: Any, or_zero: bool = False) -> None:
    if (
        not isinstance(value, numbers.Real)
        or not 0 <= float(value) < np.inf
        or (value == 0 and not or_zero)
    ):
        raise InputError(f"{name} must be a positive number, not {value!r}.")


def _check_whole(name: str, value: Any, least: int, most: float = np.inf) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        span = f"of at least {least}" if most == np.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


def check_memory(
    method: str, n: int | None, dimension: int, comm: Comm, has_kernel: bool = False
) -> int:
    """Refuse a run that would not fit; return the subspace dimension that the rest allows."""
    n, radial = n or METHODS[method][0], has_kernel or method == "svgd"
    vectors = _VECTORS_A_PARTICLE * n + (0 if radial else _VECTORS_BESIDES)
    needed = 8 * (vectors * dimension / size_of(comm) + (6 * n * n if radial else 0))
    available = available_memory(comm)
    with failing_together(comm):
        if needed > available:
            raise InputError(
                f"{n:,} particles of {dimension:,} parameters need about {needed / 1e9:.1f} GB on "
                f"each rank, and {available / 1e9:.1f} GB are free. Use fewer particles, a coarser "
                "mesh or more nodes."
            )
    spare = (available - needed) * size_of(comm) / (8 * dimension * _VECTORS_A_DIRECTION)
    return int(min(_RESERVED_DIRECTIONS + spare, MOST_DIRECTIONS))
