"""The worth of observations that are not yet made, from their values at the kept draws.

For a forecast f and a simulated reading y, E Var(f | y) is what a regression of f on y leaves
(Strong, Oakley and Brennan, 2015). A linear spline sees any shape of dependence on one reading.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import entr, ndtr, ndtri

from ...common import Array, InputError, Remark, random_stream, real_array, remark
from ...options import STOPPING
from ...parallel import failing_together
from .kept import KeptDraws, check_whole, jackknife

_RIDGE = 1e-10
"""The features have unit scale. It settles a knot beyond which a jackknife leaves no draw."""


@dataclass(frozen=True)
class Plan:
    """What each candidate is worth, and which are best together.

    Attributes
    ----------
    chosen
        `count` indices into the candidates, each the best given those before it.
    variances
        The forecast's expected variance after each candidate alone; None without a forecast.
    gains
        Without a forecast, each candidate's expected information gain, in nats; else None.
    errors
        The standard errors of whichever of those two there is.
    together, together_errors
        The same after the first one, two and so on of those `chosen`.
    variance
        The forecast's variance now, from the same draws.
    points
        The candidates, if they were given as points.
    warnings
        Each reason for distrust.

    Examples
    --------
    >>> plan = result.next_observations(lambda x: x, 1.0, forecast=lambda x: x[0] + x[1])
    >>> print(plan.chosen, round(plan.variance, 1), round(plan.variances[1], 1))
    [1] 1.2 0.7
    """

    chosen: Array
    variances: Array | None
    gains: Array | None
    errors: Array
    together: Array
    together_errors: Array
    variance: float | None
    points: Array | None
    warnings: list[Remark]

    @property
    def worth(self) -> Array:
        """The share of the forecast's variance that each candidate removes, or else its gain."""
        return self.gains if self.variances is None else 1 - self.variances / self.variance  # type: ignore[return-value]


def plan_of(kept: KeptDraws, candidates: Any, noise: Any, forecast: Any, count: int) -> Plan:
    grid = kept.grid
    with failing_together(grid.comm):
        check_whole("count", count)
        if not np.all(np.isfinite(noise := real_array(noise, "noise")) & (noise > 0)):
            raise InputError("noise must be a positive number, or one for each candidate.")
        sources = [kept.source(candidates, "candidates")]
    points = real_array(candidates, "candidates") if hasattr(sources[0], "predict") else None
    size = kept.width(sources[0])
    with failing_together(grid.comm):
        if noise.size not in (1, size):
            raise InputError(f"noise has {noise.size:,} entries, for {size:,} candidates.")
        if count > size:
            raise InputError(f"count is {count:,}, and there are {size:,} candidates.")
    sources += [] if forecast is None else [kept.forecast(forecast)]
    if points is not None and hasattr(sources[-1], "predict") and forecast is not None:
        sources = [kept.source(np.vstack([points, forecast]), "")]  # One solve serves the two.
    kept, found = kept.evaluate(*sources)
    values, doubts = np.hstack(found), kept.doubts()
    values -= values.mean(axis=0)
    readings = Readings(kept, np.ascontiguousarray(values[:, :size].T / noise.reshape(-1, 1)))
    worth: Information | Variance = Information(readings)
    if forecast is not None:
        with failing_together(grid.comm):
            if not np.ptp(values[:, size]) > 0:
                raise InputError("the forecast has one value at all the kept draws.")
        worth = Variance(readings, values[:, size])
        if worth.now[1] > STOPPING.quantity_variance_error * worth.now[0]:
            text = (
                f"The {len(kept):,} draws are too few for this forecast: they know its variance "
                f"only to {worth.now[1] / worth.now[0]:.0%}."
            )
            doubts.append(remark("few-draws", text))

    def for_each(function: Any, what: str) -> Array:
        mine = kept.counting(range(grid.rank, size, grid.size), what)
        shares = grid.collect([function(each) for each in mine])
        return np.array([shares[i % grid.size][i // grid.size] for i in range(size)])

    alone, errors = for_each(worth.with_error, "weighing the candidates").T
    together: list[Any] = []
    for number in range(count):
        scores = for_each(worth.score, f"choice {number + 1}") if number else worth.sign * alone
        scores[readings.chosen] = -np.inf
        together.append(worth.choose(int(np.argmax(scores))))
    kept.warn(doubts)
    variance = worth.now[0] if isinstance(worth, Variance) else None
    variances, gains = (None, alone) if variance is None else (alone, None)
    chosen, (jointly, joint_errors) = np.array(readings.chosen), np.array(together).T
    return Plan(chosen, variances, gains, errors, jointly, joint_errors, variance, points, doubts)


class Readings:
    """Simulated readings, in noise deviations, as (groups, draws).

    Each draw is read twice, with noise of either sign, and a short group is filled up with draws
    of no weight. All candidates for one choice get the same noise, so it barely moves their order.
    """

    def __init__(self, kept: KeptDraws, predictions: Array) -> None:
        self.kept, self.predictions = kept, predictions
        self.chosen: list[int] = []
        members = [np.flatnonzero(kept.groups == each) for each in np.unique(kept.groups)]
        length = max(map(len, members))
        self.draws = np.tile([np.resize(each, length) for each in members], 2)
        counts = np.tile([np.arange(length) < len(each) for each in members], 2) / 2
        self.weights, self.plain = (
            each[self.draws] * counts for each in (kept.weights, kept.plain)
        )
        self._signs = np.repeat([1.0, -1.0], length)
        self._noises: list[Array] = []
        self.choose(None)

    def choose(self, candidate: int | None) -> None:
        self.chosen += [] if candidate is None else [candidate]
        noise = random_stream(0, "readings", len(self.chosen)).standard_normal(
            self.kept.rows.max() + 1
        )
        self._noises.append(noise[self.kept.rows[self.draws]] * self._signs)
        self.n_knots = max(round(len(self.kept) ** (1 / 3) / len(self._noises)), 1)
        """For each reading. A regression's bias and noise balance at about n^(1/3) in all."""
        self.known = np.concatenate(
            [np.ones((1, *self.draws.shape))]
            + [self.spline(each, number) for number, each in enumerate(self.chosen)]
        )

    def spline(self, candidate: int, number: int = -1) -> Array:
        """Return the reading, and its hinges at knots that are evenly spaced in normal scores."""
        y = self.predictions[candidate][self.draws] + self._noises[number]
        y /= y.std()
        reach, ordered = ndtri(len(self.kept) ** (-2 / 3)), np.sort(y[:, ::3], axis=None)
        shares = ndtr(np.linspace(reach, -reach, self.n_knots + 2)[1:-1])
        found = y - np.append(0.0, ordered[(shares * len(ordered)).astype(int)])[:, None, None]
        np.maximum(found[1:], 0.0, out=found[1:])
        return found

    def fitted(self, features: Array, values: Array) -> Array:
        """Return the least-squares coefficients of `values`, (any, groups, draws)."""
        rows = features.reshape(len(features), -1)
        weighted = rows * self.plain.ravel()
        gram = weighted @ rows.T + _RIDGE * np.eye(len(rows))
        return np.linalg.solve(gram, weighted @ values.reshape(len(values), -1).T).T


class Variance:
    """The forecast's expected variance after the chosen readings and one more.

    The regression adds a spline of each reading, and its product with what the earlier ones
    foretold. Whatever else they tell together is missed, so the variance can only be lower.
    """

    sign = -1.0

    def __init__(self, readings: Readings, forecast: Array) -> None:
        self._readings, self._scale = readings, forecast.var()
        self._forecast = forecast[None, readings.draws] / forecast.std()
        self._products = self._foretold = np.zeros((0, *readings.draws.shape))
        self.now = self._jackknifed(readings.known, [[0]])

    def score(self, candidate: int) -> float:
        features = self._features(candidate)
        fitted = np.tensordot(self._readings.fitted(features, self._forecast), features, 1)
        return -float(np.sum(self._readings.weights * (self._forecast - fitted) ** 2))

    def with_error(self, candidate: int) -> tuple[float, float]:
        """The error includes what a coarse spline may miss: the gain over half its knots."""
        features, n_knots = self._features(candidate), self._readings.n_knots
        every = np.arange(len(features))
        firsts = 2 + (n_knots + 1) * np.arange(len(self._readings.chosen) + 1)
        halved = np.setdiff1d(every, firsts[:, None] + np.arange(0, n_knots, 2))
        return self._jackknifed(features, [every, halved])

    def choose(self, candidate: int) -> tuple[float, float]:
        found, features = self.with_error(candidate), self._features(candidate)
        self._products = features[len(self._readings.known) + self._readings.n_knots + 1 :]
        self._foretold = np.tensordot(self._readings.fitted(features, self._forecast), features, 1)
        self._readings.choose(candidate)
        return found

    def _features(self, candidate: int) -> Array:
        spline = self._readings.spline(candidate)
        products = self._products, spline[:1] * self._foretold
        return np.concatenate([self._readings.known, spline, *products])

    def _jackknifed(self, features: Array, subsets: list[Any]) -> tuple[float, float]:
        readings, table = self._readings, np.concatenate([features, self._forecast]).swapaxes(0, 1)
        grams = [
            (table * each[:, None]) @ table.swapaxes(1, 2)
            for each in (readings.plain, readings.weights)
        ]
        sums = np.stack(grams, axis=1)
        (mean, error), *others = (jackknife(partial(_left_over, each), sums) for each in subsets)
        further = [readings.kept.biases[1] * mean, *(mean - other for other, _ in others)]
        return self._scale * max(mean, 0.0), self._scale * float(np.linalg.norm([error, *further]))


def _left_over(subset: Array, sums: Array) -> Array:
    """Fit the last column by the plain weights, and return its mean squared residual."""
    plain, weighted, subset = sums[:, 0], sums[:, 1], np.asarray(subset)
    gram = plain[:, subset[:, None], subset] + _RIDGE * np.eye(len(subset))
    mix = np.zeros((*plain.shape[:2], 1))
    mix[:, subset], mix[:, -1] = -np.linalg.solve(gram, plain[:, subset, -1:]), 1.0
    return np.sum(mix * (weighted @ mix), axis=(1, 2)) / weighted[:, 0, 0]


class Information:
    """The expected gain is the reading's entropy less the noise's.

    Given the chosen readings, it is that of what a regression on them leaves, or a little less.
    """

    sign = 1.0

    def __init__(self, readings: Readings) -> None:
        self._readings, self._total = readings, np.zeros(2)
        self._slopes = np.zeros((len(readings.predictions), 1))

    def score(self, candidate: int) -> float:
        return self.with_error(candidate)[0]

    def with_error(self, candidate: int) -> tuple[float, float]:
        readings = self._readings
        left = readings.predictions[candidate][readings.draws]
        left = left - np.tensordot(self._slopes[candidate], readings.known, 1)
        # The draws resolve no finer detail than this, however small the noise is.
        width = max(1.0, 2 * left.std() / len(readings.kept) ** 0.5)
        gain, error = _gain(left, readings.weights, width)
        unresolved = gain - _gain(left, readings.weights, 2 * width)[0] if width > 1 else 0.0
        return max(gain, 0.0), float(
            np.linalg.norm([error, unresolved, readings.kept.biases[1] / 2])
        )

    def choose(self, candidate: int) -> Array:
        self._total = self._total + self.with_error(candidate)
        (readings := self._readings).choose(candidate)
        blocks = np.array_split(readings.predictions, -(-len(readings.predictions) // 256))
        slopes = (readings.fitted(readings.known, each[:, readings.draws]) for each in blocks)
        self._slopes = np.vstack([*slopes])
        return self._total


def _gain(values: Array, weights: Array, width: float) -> tuple[float, float]:
    """A Gaussian's gain, less the negentropy of the values when they are smoothed to this width."""
    bins = np.rint((values - values.min()) * 2 / width).astype(int) + 10  # Room for the kernel.
    size = bins.max() + 11
    flat = (bins + size * np.arange(len(bins))[:, None]).ravel()
    counts = np.bincount(flat, weights.ravel(), size * len(bins)).reshape(-1, size)
    moments = np.stack([np.sum(weights * values**power, axis=1) for power in range(3)], axis=1)
    smooth = gaussian_filter1d(counts, 2.0, mode="constant", truncate=5)

    def gain(sums: Array) -> Array:
        sums, places = sums / sums[:, :1], np.arange(size) - size / 2
        shares, variances = sums[:, 3:], np.maximum(sums[:, 2] - sums[:, 1] ** 2, 0.0)
        spread = shares @ places**2 - (shares @ places) ** 2
        negentropy = np.log(2 * np.pi * np.e * spread) / 2 - entr(shares.clip(0.0)).sum(axis=1)
        return np.column_stack([np.log1p(variances) / 2 - negentropy, negentropy])

    (mean, negentropy), (error, _) = jackknife(gain, np.hstack([moments, smooth]))
    # The bins add a 48th to the kernel's variance, and so at most half of that to the entropy.
    return mean, np.hypot(error, min(negentropy, 1 / 96))
