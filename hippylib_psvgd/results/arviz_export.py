"""The kept draws in ArviZ's form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ..common import Array, InputError, random_stream
from ..inference.estimate.weights import resampled
from ..model.noise import STUDENT
from ..parallel import import_in_turn
from .decisions.kept import KeptDraws
from .decisions.pointwise import Observations, log_densities_and_replicates

_CHAINS, _FEWEST_DRAWS = 4, 100
"""ArviZ's R-hat and effective sample size are made for a few chains of at least this length."""


def to_arviz(kept: KeptDraws, indices: Any, with_observations: bool) -> Any:
    record, grid, are_chains = kept.record, kept.grid, kept.result.diagnostics.rhat is not None
    try:
        arviz = import_in_turn("arviz", grid.comm)
        import xarray
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: install the package's `arviz` extra.") from error
    wanted = _checked_indices(indices, grid.dimension)
    mine = np.isin(record.dofs, wanted)
    dofs = grid.gather(record.dofs[mine], everywhere=True)
    values = grid.gather(record.draw_origin[mine] + record.draw_offsets[..., mine], True)
    order = np.argsort(dofs)
    values = values[..., order[np.searchsorted(dofs[order], wanted)]]

    n_sweeps, n_chains = values.shape[:2]
    others = [*record.hyperparameters.items(), *record.quantities.items()]
    # Factors that take a solve are known at only some of the sweeps, and the rest keep to those.
    n_known = min([n_sweeps] + [len(each.values) // n_chains for _, each in others])
    sweeps = np.linspace(n_sweeps - 1, 0, n_known).astype(int)[::-1]

    def arranged(draws: Array) -> Array:
        if record.draw_shares is not None:
            picks = resampled(record.draw_shares, None, random_stream(0, "draws"))
            picked = draws.reshape(-1, *draws.shape[2:])[picks]
            return _as_chains(
                picked.reshape(n_chains, -1, *draws.shape[2:]).swapaxes(0, 1), are_chains
            )
        return _as_chains(draws[sweeps] if len(draws) == n_sweeps else draws, are_chains)

    posterior = {"parameter": (["chain", "draw", "dof"], arranged(values))}
    for name, each in others:
        name = name.replace("/", "_") or "quantity"
        while name in {*posterior, *(axis for axes, _ in posterior.values() for axis in axes)}:
            name += "_"
        shape = each.values.shape[1:]
        axes = ["chain", "draw", *(f"{name}_dim_{i}" for i in range(len(shape)))]
        posterior[name] = axes, arranged(each.values.reshape(-1, n_chains, *shape))
    misfit = -arranged(record.draw_trace[..., 0])
    coordinates = {"chain": np.arange(misfit.shape[0]), "draw": np.arange(misfit.shape[1])}
    groups = {
        "posterior": xarray.Dataset(posterior, {**coordinates, "dof": wanted}),
        "sample_stats": xarray.Dataset({"misfit": (("chain", "draw"), misfit)}, coordinates),
    }
    if with_observations and _shows_observations(kept):
        picks = arranged(np.arange(n_sweeps * n_chains).reshape(n_sweeps, n_chains))
        rows, places = np.unique(picks, return_inverse=True)
        seen, axes = Observations.of(kept.problem), ["chain", "draw", "observation"]
        numbers = {"observation": np.arange(len(seen.data))}
        groups["observed_data"] = xarray.Dataset({"y": (axes[2:], seen.data)}, numbers)
        found = log_densities_and_replicates(replace(kept, rows=rows), seen)
        for name, table in zip(("log_likelihood", "posterior_predictive"), found, strict=True):
            variables = {"y": (axes, table[places.reshape(picks.shape)])}
            groups[name] = xarray.Dataset(variables, coordinates | numbers)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _shows_observations(kept: KeptDraws) -> bool:
    """A file of an earlier release may lack the priors by which the noise's factors are drawn."""
    if kept.result._problem is None or (noise := kept.problem.noise).is_misfit.all():
        return False
    names = [name for name in kept.record.hyperparameters if name.startswith("noise")]
    are_stored = not names or (names == ["noise"] and STUDENT not in noise.kinds)
    return are_stored or kept.reruns.unknowns is not None


def _as_chains(draws: Array, are_chains: bool) -> Array:
    """Turn (sweeps, chains, ...) into (chain, draw, ...), laying short chains end to end."""
    n_sweeps, n_chains, *shape = draws.shape
    if not are_chains:
        return draws.reshape(1, -1, *shape)
    if n_chains <= _CHAINS or n_sweeps >= _FEWEST_DRAWS:
        return draws.swapaxes(0, 1)
    # Chains that began at one point stay together, so that R-hat can see a remembered start.
    order = np.argsort(np.arange(n_chains) % _CHAINS, kind="stable")
    joined = draws.swapaxes(0, 1)[order].reshape(n_sweeps * n_chains, *shape)
    length = len(joined) // _CHAINS
    return joined[: _CHAINS * length].reshape(_CHAINS, length, *shape)


def _checked_indices(indices: Any, dimension: int) -> Array:
    wanted = np.arange(dimension) if indices is None else np.asarray(indices)
    if wanted.dtype == bool and wanted.shape == (dimension,):
        return np.flatnonzero(wanted)
    if (
        wanted.dtype.kind not in "iuf"
        or wanted.ndim != 1
        or not (np.isin(wanted, np.arange(dimension)).all())
    ):
        raise InputError(
            f"indices must be a list of whole numbers from 0 to {dimension - 1}, or a mask of "
            f"{dimension} booleans."
        )
    return wanted.astype(int)
