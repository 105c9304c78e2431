"""What `sample` returns."""

from __future__ import annotations

import dataclasses
import numbers
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array, Columns, ConvergenceWarning, InputError, remark
from ..inference.estimate.quantiles import Scores, pointwise_quantile, quantile_error
from ..inference.evidence import Bridge
from ..model.problem import Problem
from ..model.space import ArraySpace
from ..parallel import Grid, failing_together, limited_threads
from . import arviz_export
from .at_draws import at_draws
from .decisions.chance import Chance, chance_of
from .decisions.kept import KeptDraws
from .decisions.left_out import LeftOut, left_out_of
from .decisions.plan import Plan, plan_of
from .decisions.reruns import Reruns
from .description import describe
from .evidence import Evidence, refined
from .expectation import Expectation, expectation_of
from .fields import fields_at_vertices, save_fields
from .fit import Fit
from .record import Record
from .resolution import Resolution
from .saving import save_record
from .selection import selected_draws
from .verdict import Diagnostics

_SHARED_ENTRIES = 2**23
"""Particles up to this size (64 MB) are copied to every group, so one process can read them."""


class Result:
    """A posterior. Vectors are dolfin vectors for a hIPPYlib model, and arrays otherwise.

    Any MPI process may read the attributes, but all must call the methods together.

    Attributes
    ----------
    mean, variance, mean_error, variance_error
        Pointwise, from every draw, with their standard errors.
    map_point
        The posterior's highest mode, or None if the run did not find the model's own.
    particles
        The final particles. `draws` gives more.
    converged
        Whether the sampling can be trusted.
    fit
        Whether the model suits the data.
    warnings
        Each reason for distrust, then whatever else is worth knowing.
    diagnostics
        The figures behind `converged`.
    quantities
        An `Expectation` for each of the `quantities` given to `sample`.
    hyperparameters
        An `Expectation` for each unknown factor: "noise", "prior_scale", "correlation_length", or
        "noise[0]" and so on for several misfits.
    eigenvalues, rank
        The spectrum that chose the subspace, and that subspace's dimension.
    n_evaluations, n_hessian_actions, n_coarse_evaluations
        All the model's evaluations; how many of them were Hessian actions; and the coarse model's.
    method, seconds, history
        How it was run.

    Examples
    --------
    >>> result.converged
    True
    >>> print(round(result.mean[0], 2), round(result.variance[0], 2))
    0.8 0.2
    """

    def __init__(
        self,
        record: Record,
        grid: Grid,
        problem: Problem | None,
        reruns: Reruns,
        bridge: Bridge | None = None,
    ) -> None:
        """There is no `problem` for a result that was loaded without its model."""
        self._space = ArraySpace(record.dofs) if problem is None else problem.space
        self._record, self._grid, self._problem, self._bridge = record, grid, problem, bridge
        self._reruns = reruns
        fields = np.array([record.mean, record.variance, record.mean_error, record.variance_error])
        vectors = [self._space.wrap(row) for row in grid.to_every_group(fields)]
        self.mean, self.variance, self.mean_error, self.variance_error = vectors
        self.map_point: Any = None
        if record.map_point is not None:
            self.map_point = self._space.wrap(grid.to_every_group(record.map_point[None])[0])
        self.particles: Sequence[Any] = _Particles(record.particles, grid, self._space.wrap)
        self.eigenvalues, self.history = record.eigenvalues, record.history

        summary = record.summary
        self.method: str = summary["method"]
        self.converged: bool = summary["converged"]
        self.warnings: list[str] = summary["warnings"]
        self.n_evaluations: int = summary["n_evaluations"]
        self.rank: int = summary["rank"]
        self.seconds: float = summary["seconds"]
        self.diagnostics = Diagnostics(**summary["diagnostics"])
        self.n_hessian_actions: int = summary.get("n_hessian_actions", 0)
        self.fit = Fit.from_figures(
            self.diagnostics.misfit_ratio, self.diagnostics.predictive_p_value
        )
        if fit := summary.get("fit"):
            self.fit = Fit(**fit | {"worst": [tuple(each) for each in fit["worst"]]})
        self.n_coarse_evaluations: int = summary.get("n_coarse_evaluations", 0)
        self._resolution = Resolution.of(record)
        self.quantities, self.hyperparameters = (
            {k: expectation_of(v.estimates, v.values, self._resolution) for k, v in each.items()}
            for each in (record.quantities, record.hyperparameters)
        )

    def summary(self) -> dict[str, Any]:
        """Return the run's figures, ready for JSON; one that is not finite is None."""
        return _finite_only(self._record.summary)

    def __str__(self) -> str:
        return describe(self._record.summary)

    def draws(self, n: int) -> Sequence[Any]:
        """Return n of the kept draws, from all over the run. It makes no solve.

        After a run with a coarse model they are resampled by the fine model's weights, so a few
        come twice if n is a large part of those kept.

        Parameters
        ----------
        n
            At most the number kept, which is up to about 4,096.

        Returns
        -------
        sequence of Vector
            Like `particles`. The same n gives the same draws, also from a saved result.

        Examples
        --------
        >>> fields = result.draws(200)
        >>> print(len(fields), fields[0].shape)
        200 (3,)
        """
        with failing_together(self._grid.comm):
            columns = selected_draws(self._record, n)
        return _Particles(columns, self._grid, self._space.wrap)

    def quantile(self, probability: float) -> Any:
        """Return a pointwise posterior quantile of the parameter.

        It lies among the kept draws, at a rank that their gradients correct.

        Parameters
        ----------
        probability
            Between 0 and 1, and far enough from both for three of the kept draws to lie beyond.

        Returns
        -------
        Vector
            Of the same kind as `mean`.

        Examples
        --------
        A 95% credible band:

        >>> low, high = result.quantile(0.025), result.quantile(0.975)
        >>> print(round(high[0] - low[0]))
        2
        """
        record = self._record
        with failing_together(self._grid.comm):
            probability = self._resolution.checked(probability)
        found = pointwise_quantile(
            record.draw_offsets, probability, record.draw_corrections, self._scores()
        )
        return self._space.wrap(self._grid.to_every_group((record.draw_origin + found)[None])[0])

    def quantile_error(self, probability: float) -> Any:
        """Return the standard error of `quantile(probability)`, as a vector.

        Examples
        --------
        >>> print(result.quantile_error(0.975)[0] < 0.05)
        True
        """
        record = self._record
        with failing_together(self._grid.comm):
            probability = self._resolution.checked(probability)
        found = quantile_error(
            record.draw_offsets, probability, record.draw_corrections, self._scores()
        )
        found = self._resolution.with_bias(found, record.variance, probability)
        return self._space.wrap(self._grid.to_every_group(found[None])[0])

    def _scores(self) -> Scores | None:
        record = self._record
        if record.draw_residuals is None or record.draw_deviation is None:
            return None
        if record.draw_latents is None:
            return Scores(record.draw_offsets, record.draw_deviation, record.draw_residuals)
        return Scores(record.draw_latents, np.ones(len(record.mean)), record.draw_residuals)

    def expectation(self, f: Any) -> Expectation:
        """Return the posterior mean and variance of `f`, with their standard errors.

        `f` is called once at each kept draw, a few thousand at most, and the calls are shared among
        the processes. A `ConvergenceWarning` says if those draws are too few to resolve it.

        Parameters
        ----------
        f
            Maps a parameter to a float or an array; or a hIPPYlib QoI; or a point, or an array of
            them, at which to read the model's state.

        Returns
        -------
        Expectation

        Examples
        --------
        >>> print(round(result.expectation(lambda x: x[0] > 0.8).mean, 1))
        0.5
        """
        _all_ranks_are_here(grid := self._grid)
        with limited_threads():
            quantity = at_draws(self._record, grid, self._problem, f)
        found, values = quantity.estimates, quantity.values
        # A field's fixed boundary values are no cause for alarm; an event that never happens is.
        doubtful = found.unresolved & ((found.variance > 0) | np.isin(values, (0, 1)).all())
        if (doubtful.any() or found.unresolved.all()) and grid.rank == 0:
            text = (
                f"The {len(values):,} kept draws cannot resolve this function: it varies at only a "
                "few of them, or none. Give it to sample() in `quantities`, to draw until they do."
            )
            warnings.warn(remark("few-draws", text), ConvergenceWarning, stacklevel=2)
        return expectation_of(found, values, self._resolution)

    def next_observations(
        self,
        candidates: Any,
        noise: Any,
        forecast: Any = None,
        count: int = 1,
        *,
        progress: bool = True,
    ) -> Plan:
        """Say what each of some possible observations is worth, and choose the best together.

        Nothing is linearised. It takes one solve at each kept draw, for all the candidates.

        Parameters
        ----------
        candidates
            Points at which the state could be measured, (n, dimension); for a time-dependent
            model, with the time as a last column. Or a function from the parameter to n values.
        noise
            The standard deviation of their Gaussian noise: one number, or one for each.
        forecast
            The number that matters: a function of the parameter, a hIPPYlib QoI, one point, or an
            `Expectation` of this result. Without it, the worth is the expected information gain.
        count
            How many to choose.
        progress
            Whether the first process shows how far a long call has come.

        Returns
        -------
        Plan

        Examples
        --------
        The first parameter has been measured already, so the others have more to tell:

        >>> sorted(result.next_observations(lambda x: x, noise=0.5, count=2).chosen.tolist())
        [1, 2]
        """
        with limited_threads():
            return plan_of(KeptDraws.of(self, progress), candidates, noise, forecast, count)

    def leave_one_out(
        self,
        forecast: Any = None,
        *,
        only_suspects: bool = False,
        max_evaluations: int = 200_000,
        progress: bool = True,
    ) -> LeftOut:
        """Predict each observation from the others, and flag those that disagree with them.

        It takes one solve at each kept draw, and a short rerun for each observation that importance
        weights cannot remove. The model must have point observations, or be a `forward_model`.

        Parameters
        ----------
        forecast
            A function of the parameter, a hIPPYlib QoI or one point, to learn how far each
            observation moves and narrows it.
        only_suspects
            Whether to rerun only for observations that look wrong. The others' entries are NaN.
        max_evaluations
            Of all reruns together, which begin with the most suspect observation.
        progress
            Whether the first process shows how far a long call has come.

        Returns
        -------
        LeftOut
            Its docstring has an example.
        """
        with limited_threads():
            kept = KeptDraws.of(self, progress)
            return left_out_of(kept, forecast, only_suspects, max_evaluations)

    def probability(
        self,
        f: Any,
        above: float | None = None,
        below: float | None = None,
        *,
        tolerance: float = 0.1,
        max_evaluations: int = 200_000,
        progress: bool = True,
    ) -> Chance:
        """Return the posterior probability that `f` is above a threshold, or below one.

        If too few of the kept draws are in the event, it samples towards it.

        Parameters
        ----------
        f
            A function from the parameter to a number, a hIPPYlib QoI, or one point of the state.
            The last two have an adjoint, and do best. A function should be roughly monotone in some
            linear one; an indicator or a distance from the centre is not.
        above, below
            The threshold; give one of them.
        tolerance
            The standard error wanted, as a share of the probability.
        max_evaluations
            No further run begins after so many.
        progress
            Whether the first process shows how far a long call has come.

        Returns
        -------
        Chance

        Examples
        --------
        >>> print(round(result.probability(lambda x: x[0], below=0.8).mean, 1))
        0.5
        """
        with limited_threads():
            kept = KeptDraws.of(self, progress)
            return chance_of(kept, f, above, below, tolerance, max_evaluations)

    def log_evidence(self, tolerance: float = 0.05) -> Evidence:
        """Return the logarithm of the marginal likelihood, by which models and priors compare.

        The run makes a first estimate. If its error is above `tolerance`, up to 4,096 further
        solves refine it, which are not in `n_evaluations`. A loaded result keeps the estimate that
        it had when it was saved.

        Parameters
        ----------
        tolerance
            The standard error wanted.

        Returns
        -------
        Evidence
            With `mean`, `error` and `normalised`.

        Examples
        --------
        >>> print(round(result.log_evidence().mean, 2))
        -1.2
        """
        summary = self._record.summary
        with failing_together(self._grid.comm):
            if not (isinstance(tolerance, numbers.Real) and float(tolerance) > 0):
                raise InputError(f"tolerance must be a positive number, not {tolerance!r}.")
        if self._bridge is not None:
            with limited_threads():
                found = refined(self._bridge, tolerance)
            summary["log_evidence"] = found and dataclasses.asdict(found)
        if not summary.get("log_evidence"):
            raise InputError(
                "this result has no evidence. That takes a run whose chains reach their sampling, "
                'or one of "laplace" that converges, and a result of format 2 or later.'
            )
        if not self.converged and self._grid.rank == 0:
            warnings.warn(
                remark("unconverged", "The run did not converge, so its evidence may be off."),
                ConvergenceWarning,
                2,
            )
        return Evidence(**summary["log_evidence"])

    def to_arviz(self, indices: Sequence[int] | None = None, observations: bool = True) -> Any:
        """Return the kept draws for ArviZ, whole on every process.

        They are those of the parameter, the unknown factors and the quantities: an `InferenceData`
        for ArviZ 0, and a `DataTree` for ArviZ 1. Many short chains are laid end to end, as four.

        Parameters
        ----------
        indices
            The entries wanted, or a mask of them; all by default.
        observations
            Whether to add `log_likelihood`, `observed_data` and `posterior_predictive`, where the
            model shows each observation. That takes a solve at each draw.

        Examples
        --------
        >>> result.to_arviz([0, 2]).posterior.sizes["dof"]
        2
        """
        _all_ranks_are_here(self._grid)
        with limited_threads():
            return arviz_export.to_arviz(KeptDraws.of(self, True), indices, observations)

    def to_gaussian(self) -> Any:
        """Return the fitted low-rank Gaussian as a `hippylib.GaussianLRPosterior`, for gpCN."""
        if self._problem is None:
            raise InputError("to_gaussian needs a hIPPYlib model: load the result with model=.")
        if self._problem.to_user.entrywise:
            raise InputError(
                "a bounded field, one of facies, or one whose prior is not Gaussian has no "
                "Gaussian approximation."
            )
        if self.hyperparameters and self.rank and not len(self._record.basis):
            raise InputError("a result with these unknown factors has no Gaussian approximation.")
        _all_ranks_are_here(self._grid)
        rows = self._grid.to_every_group(np.vstack([self._record.mean, self._record.basis]))
        curvatures = 1 / self._record.basis_variances - 1
        if (gaussian := self._problem.prior.wrap_gaussian(rows[0], curvatures, rows[1:])) is None:
            raise InputError("to_gaussian needs a hIPPYlib model.")
        return gaussian

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the result as versioned HDF5. `load` opens it again.

        If the path is refused, the result is kept under another name, which the `InputError` gives.

        Parameters
        ----------
        path
            The file. Its folder is made if need be.
        overwrite
            Whether to replace a file that exists.

        Examples
        --------
        >>> result.save("posterior.h5")
        """
        save_record(self._record, self._grid, Path(path), overwrite)

    def save_fields(
        self, path: str | os.PathLike[str], overwrite: bool = False, **vectors: Any
    ) -> None:
        """Write the mean, the variance and the standard deviation at the vertices, for ParaView.

        Parameters
        ----------
        path
            An `.xdmf` file. Its data go beside it, in an `.h5` file of the same name.
        overwrite
            Whether to replace those two if they exist.
        **vectors
            Further fields by name, such as `truth=m` or `upper=result.quantile(0.95)`.

        Examples
        --------
        >>> from hippylib_psvgd.problems import linear
        >>> psvgd.sample(linear.build(8), progress=False).save_fields("fields.xdmf")
        """
        save_fields(fields_at_vertices(self, vectors), self._grid, Path(path), overwrite)


def _all_ranks_are_here(grid: Grid) -> None:
    with failing_together(grid.comm):
        pass


class _Particles(Sequence[Any]):
    """All the particles. Too many to copy stay spread; all processes must then index together."""

    def __init__(self, columns: Columns, grid: Grid, wrap: Callable[[Array], Any]) -> None:
        self._columns, self._grid, self._wrap = columns, grid, wrap
        small = len(columns) * grid.dimension <= _SHARED_ENTRIES
        self._rows = grid.to_every_group(columns) if small else None

    def __len__(self) -> int:
        return len(self._columns)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        if self._rows is not None:
            return self._wrap(self._rows[chosen])
        _all_ranks_are_here(self._grid)
        return self._wrap(self._grid.to_every_group(self._columns[[chosen]])[0])


def _finite_only(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite_only(each) for key, each in value.items()}
    return None if isinstance(value, float) and not np.isfinite(value) else value
