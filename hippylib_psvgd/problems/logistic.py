"""Bayesian logistic regression, on Arcene's 10,000 features or on the user's own."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import expit

from .. import ArrayModel, GaussianPrior, InputError, Result, UniformPrior, plots
from ..common import Array, random_stream, real_array
from ..readers.labelled import Labelled, read_arcene, read_labelled

_EVIDENCE_ROWS = 1000  # Enough to choose a scale; the work grows with their cube.
_HELD_OUT_ONE_IN = 5
_ARCENE_DIVISOR = 1e4  # As in the paper's code.
_LOGIT_SPREADS = 2.0 ** np.arange(-2, 8.1, 0.5)  # From coin tosses to near certainty.
_MOST_NEWTON_STEPS = 50  # From the last scale's optimum, a handful suffice.


class Logistic:
    """The posterior of a logistic regression's weights.

    Parameters
    ----------
    train, test
        From `load_sets`.
    prior
        "gaussian" or "uniform", the same for each weight.
    scale
        The prior's standard deviation. By default the one that the training set's marginal
        likelihood favours.

    Attributes
    ----------
    model : ArrayModel
        For `sample`.

    Examples
    --------
    With all weights zero, each case is a coin toss:

    >>> problem = Logistic(*load_sets(None), scale=0.1)
    >>> problem.predict(np.zeros(501))[:2].tolist()
    [0.5, 0.5]
    """

    def __init__(
        self, train: Labelled, test: Labelled, prior: str = "gaussian", scale: float | None = None
    ) -> None:
        if prior not in ("gaussian", "uniform"):
            raise InputError(f'the prior must be "gaussian" or "uniform", not {prior!r}.')
        self.train, self.test = train, test = _real(train), _real(test)
        self.scale = likeliest_scale(train) if scale is None else scale
        size, bound = train.features.shape[1], np.sqrt(3) * self.scale
        self.model = ArrayModel(
            self.log_likelihood_and_gradient,
            GaussianPrior(np.zeros(size), self.scale**2)
            if prior == "gaussian"
            else UniformPrior(-bound, bound, size),
            batched=True,
            log_normaliser=0.0,
        )

    def log_likelihood_and_gradient(self, weights: Array) -> tuple[Array, Array]:
        logits, labels = weights @ self.train.features.T, self.train.labels
        value = np.sum(labels * logits - np.logaddexp(0, logits), axis=1)
        return value, (labels - expit(logits)) @ self.train.features

    def predict(self, weights: Array) -> Array:
        """Return each test case's probability of class 1."""
        return expit(self.test.features @ weights)

    def score(self, probabilities: Array) -> dict[str, float]:
        """Score the posterior mean of `predict` on the test set."""
        right = np.where(self.test.labels == 1, probabilities, 1 - np.asarray(probabilities))
        return {
            "accuracy": float(np.mean(right > 0.5)),
            "log_predictive_density": float(np.mean(np.log(np.clip(right, 1e-12, 1)))),
        }

    def learning_curve(self, result: Result) -> list[dict[str, float]]:
        """Score every iteration of a run that had `monitor=self.predict`."""
        return [{"seconds": row["seconds"], **self.score(row["monitor"])} for row in result.history]


def _real(cases: Labelled) -> Labelled:
    features, labels = real_array(cases.features, "features"), real_array(cases.labels, "labels")
    return replace(cases, features=features, labels=labels)


def load_sets(
    data: str | os.PathLike[str] | None,
    test: str | os.PathLike[str] | None = None,
    label: str = "label",
    seed: int = 0,
    features: Sequence[str] | None = None,
) -> tuple[Labelled, Labelled]:
    """Return training and test sets from Arcene's folder, from a table, or simulated.

    Arcene's features are divided by 10,000, with no intercept, as the paper's authors did. A
    table's are standardised and get an intercept.

    Parameters
    ----------
    data
        Arcene's folder, or a table. None simulates 250 cases of 500 features.
    test
        A table to test on. By default a random fifth of `data` is held out.
    label, features
        The table's columns. By default all that hold numbers are features, but for identifiers.
    seed
        Of the simulated data and of the held-out fifth.

    Returns
    -------
    train, test : Labelled

    Examples
    --------
    >>> train, test = load_sets(None)
    >>> train.features.shape, test.features.shape
    ((200, 501), (50, 501))
    """
    if data is not None and Path(data).is_dir():
        train, held = (
            replace(each, features=each.features / _ARCENE_DIVISOR) for each in read_arcene(data)
        )
        return train, held
    train = _simulate(seed) if data is None else read_labelled(data, label, features=features)
    if test is not None:
        held = read_labelled(test, label, like=train)
    else:
        if len(train.labels) < _HELD_OUT_ONE_IN:
            raise InputError(f"{data}: too few rows to hold a fifth out; give a test set.")
        order = random_stream(seed, "split").permutation(len(train.labels))
        held, train = (
            replace(train, features=train.features[rows], labels=train.labels[rows])
            for rows in np.split(order, [len(order) // _HELD_OUT_ONE_IN])
        )
        held = replace(
            held, notes=(f"a random {len(held.labels):,} rows are held out to test on.",)
        )
    centre, spread = train.features.mean(axis=0), train.features.std(axis=0)
    spread[np.ptp(train.features, axis=0) == 0] = np.inf

    def standardised(each: Labelled) -> Labelled:
        ones = np.ones(len(each.labels))
        return replace(each, features=np.column_stack([(each.features - centre) / spread, ones]))

    return standardised(train), standardised(held)


def likeliest_scale(train: Labelled) -> float:
    """Maximise Laplace's approximation of the marginal likelihood over a ladder of scales."""
    every = -(-len(train.labels) // _EVIDENCE_ROWS)
    features, labels = train.features[::every], train.labels[::every]
    # The logits span at most as many directions as there are rows.
    left, singular, _ = np.linalg.svd(features, full_matrices=False)
    reduced = left * singular
    scales = _LOGIT_SPREADS / np.sqrt(np.mean(np.sum(features**2, axis=1)))
    weights, evidence = np.zeros(len(singular)), []
    for scale in scales:
        for _ in range(_MOST_NEWTON_STEPS):
            p = expit(reduced @ weights)
            hessian = reduced.T * (p * (1 - p)) @ reduced + np.eye(len(weights)) / scale**2
            step = np.linalg.solve(hessian, reduced.T @ (labels - p) - weights / scale**2)
            weights = weights + step
            if step @ hessian @ step < 1e-10:
                break
        logits = reduced @ weights
        fit = np.sum(labels * logits - np.logaddexp(0, logits)) - weights @ weights / (2 * scale**2)
        evidence.append(fit - 0.5 * np.linalg.slogdet(hessian * scale**2)[1])
    return float(f"{scales[np.argmax(evidence)]:.3g}")


def _simulate(seed: int, n_cases: int = 250, n_features: int = 500) -> Labelled:
    """Features that share ten factors, as spectra do, and labels drawn from the model."""
    random = random_stream(seed, "truth")
    features = (
        random.normal(size=(n_cases, 10)) @ random.normal(size=(10, n_features)) / np.sqrt(10)
    )
    features += 0.3 * random.normal(size=features.shape)
    logits = features @ random.normal(0, 4 / np.sqrt(n_features), n_features)
    return Labelled(features, (random.random(n_cases) < expit(logits)) * 1.0)


def learning_curves(curves: Mapping[str, list[dict[str, float]]]) -> plots.Figure:
    """Draw each run's test scores, one row an iteration, against iterations and seconds."""
    figure, axes = plots.panels(2, 2)
    for row, score in enumerate(("accuracy", "log_predictive_density")):
        for name, curve in curves.items():
            values = [each[score] for each in curve]
            axes[2 * row].semilogx(np.arange(len(curve)) + 1, values, label=name)
            axes[2 * row + 1].semilogx([each["seconds"] for each in curve], values, label=name)
        axes[2 * row].set(xlabel="iteration", ylabel="test " + score.replace("_", " "))
        axes[2 * row + 1].set(xlabel="seconds")
    axes[0].legend(fontsize="small")
    return figure
