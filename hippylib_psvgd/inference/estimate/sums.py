"""The running sums from which the posterior moments are estimated."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace

import numpy as np

from ...common import Array, Columns
from ...model.hyperparameters.unknowns import hierarchy_of
from ..posterior import Posterior
from ..subspace.gaussian import Gaussian, Located
from .groups import MOST_GROUPS
from .marginals import MarginalControls
from .scale import ScaleControls, has_unknown_scale

MOST_LEADING = 48
"""The least Gaussian directions, which get full matrices of sums. The rest are summed pointwise."""


@dataclass(frozen=True)
class Sums:
    """Each group's weighted sums. x is the standardised coefficients in the leading directions."""

    n_sweeps: int
    batch_length: int
    counts: Array
    firsts: Array
    """(groups, 2, k): x and its score."""
    seconds: Array
    """(groups, 2 or 3, k, k): x xᵀ and score xᵀ; then the approximation's control for x xᵀ, less
    the Gaussian's. Points that come without it so have the Gaussian's."""
    fields: Columns
    """(groups, 4 or more, d): of the rest, both moments and their controls; then both moments of
    the user's variables, where those differ; then the controls of those."""
    tracked: Array
    """(groups, any): further figures, one row a chain and sweep."""
    straightened: Array
    """(groups, r or fewer): the approximation's control for the mean, less the Gaussian's."""

    @classmethod
    def empty(cls, posterior: Posterior, n_chains: int, gaussian: Gaussian, width: int = 0) -> Sums:
        n_batches = 1 if 2 * n_chains >= MOST_GROUPS else 2 * (MOST_GROUPS // (2 * n_chains))
        rank = gaussian.subspace.rank
        n, k = min(n_chains, MOST_GROUPS) * n_batches, min(rank, MOST_LEADING)
        n_fields = 4
        if posterior.changes_variables:
            n_fields += (
                2 + (ScaleControls if has_unknown_scale(posterior) else MarginalControls).count
            )
        shapes = (), (2, k), (3, k, k), (n_fields, posterior.grid.width), (width,), (rank,)
        return cls(0, 1, *(np.zeros((n, *shape)) for shape in shapes))

    def arrays(self) -> tuple[Array, ...]:
        return self.counts, self.firsts, self.seconds, self.fields, self.tracked, self.straightened

    def leading_axes(self, gaussian: Gaussian) -> Columns:
        """Return the vectors that x multiplies."""
        directions = gaussian.directions[:, : self.firsts.shape[2]]
        return gaussian.subspace.lift(directions.T * np.sqrt(gaussian.variances))

    def means(self) -> tuple[Array, ...]:
        """Return the sizes of the groups in use, then their means of each other array."""
        counts = self.counts[: np.count_nonzero(self.counts)]
        return counts, *((sums[: len(counts)].T / counts).T for sums in self.arrays()[1:])

    def plus(self, tally: Tally, fading: float = 1.0) -> Sums:
        """Add one sweep, after multiplying the earlier ones' weights by `fading`.

        The arrays are changed in place, so use only the sums returned.
        """
        n, batch_length = len(tally.sums.counts), self.batch_length
        n_batches = len(self.counts) // n
        if n_batches > 1 and self.n_sweeps == n_batches * batch_length:
            batch_length *= 2
            for sums in self.arrays():
                merged = sums.reshape(n_batches // 2, 2, n, *sums.shape[1:]).sum(axis=1)
                sums[:] = 0.0
                sums[: len(sums) // 2] = merged.reshape(len(sums) // 2, *sums.shape[1:])
        first = 0 if n_batches == 1 else self.n_sweeps // batch_length * n
        for sums, more in zip(self.arrays(), tally.sums.arrays(), strict=True):
            sums *= fading
            sums[first : first + n] += more
        return replace(self, n_sweeps=self.n_sweeps + 1, batch_length=batch_length)


class Tally:
    """The sums of one sweep, kept apart until it is complete."""

    def __init__(self, posterior: Posterior, gaussian: Gaussian, like: Sums, n_chains: int) -> None:
        n = min(n_chains, MOST_GROUPS)
        self._posterior, self.gaussian = posterior, gaussian
        self._axes, self._mean = like.leading_axes(gaussian), gaussian.mean()
        self._leading = gaussian.directions[:, : len(self._axes)]
        self.ways = self._leading / np.sqrt(gaussian.variances)[:, None]
        """x is the coefficients, less their centre, times these."""
        self._origin = posterior.in_user_variables(self._mean[None])
        self._scale, self._marginals = None, None
        if has_unknown_scale(posterior):
            self._scale = ScaleControls(posterior, gaussian, self._axes)
        elif posterior.problem.to_user.entrywise and not hierarchy_of(posterior.problem):
            with posterior.timed("moments"):
                self._marginals = MarginalControls(posterior, gaussian)
        like = replace(like, fields=np.zeros((0, like.fields.shape[1], posterior.grid.width)))
        self.sums = Sums(0, 1, *(np.zeros((n, *each.shape[1:])) for each in like.arrays()))

    def blank(self) -> Tally:
        """Return another of the same kind, with nothing added."""
        other = copy.copy(self)
        other.sums = Sums(0, 1, *map(np.zeros_like, self.sums.arrays()))
        return other

    def visit(
        self,
        chains: Array,
        here: Located,
        weights: Array,
        controls: tuple[Array, Array] | None = None,
    ) -> None:
        """Add a weighted point of each of these chains, which are in ascending order."""
        with self._posterior.timed("moments"):
            n, width = self.sums.straightened.shape
            ends = np.searchsorted(chains, np.arange(0, chains[-1] + n + 1, n))
            for rows in map(slice, ends, ends[1:]):
                groups, some, mine = chains[rows] % n, here[rows], weights[rows]
                x, scores = (each @ self._leading for each in some.standardised())
                places = slice(None) if len(groups) == n else groups
                self.add(places, mine, x, scores, some.ensemble.points, some.residual)
                if controls is None:
                    continue
                first, second = (each[rows] for each in controls)
                gains = first - self.gaussian.variances * (some.gradients - some.coefficients)
                self.sums.straightened[places] += mine[:, None] * gains[:, :width]
                first, second = first @ self.ways - scores, second - np.eye(x.shape[1])
                if self._scale:
                    shared = self._scale.gains(x, first, second)
                    self.sums.fields[places, -2:] += mine[:, None, None] * shared
                second += np.einsum("ni,nj->nij", first, x)
                self.sums.seconds[places, 2:] += (mine[:, None, None] * second)[:, None]

    def track(self, figures: Array) -> None:
        np.add.at(self.sums.tracked, np.arange(len(figures)) % len(self.sums.counts), figures)

    def add(
        self,
        groups: Array | slice,
        weights: Array,
        x: Array,
        scores: Array,
        points: Columns,
        residuals: Columns,
    ) -> None:
        """Add one point to each of these groups, given its leading coefficients and scores."""
        sums, column = self.sums, weights[:, None]
        both = np.stack([x, scores], axis=1) * column[..., None]
        sums.counts[groups] += weights
        sums.firsts[groups] += both
        sums.seconds[groups, :2] += np.einsum("nsi,nj->nsij", both, x)
        for i, term in enumerate(self.pointwise(x, scores, points, residuals)):
            sums.fields[groups, i] += column * term

    def pointwise(
        self, x: Array, scores: Array, points: Columns, residuals: Columns
    ) -> list[Columns]:
        """Return what points add to the `fields`, given their leading coefficients and scores."""
        offsets, leading = points - self._mean, x @ self._axes
        control = residuals - offsets
        pulls = scores @ self._axes
        further = self._marginals(offsets, control) if self._marginals else []
        further += self._scale(offsets, control, leading, pulls) if self._scale else []
        control -= pulls
        # The cross moment is symmetric, so its quieter side, the rest's score, serves for both.
        rest, partner = offsets - leading, np.add(offsets, leading, out=leading)
        square = rest * partner
        terms = [rest, control, square, np.multiply(control, partner, out=partner)]
        if self._posterior.changes_variables:
            own = self._posterior.in_user_variables(points) - self._origin
            terms += [own, own**2]
        return terms + further
