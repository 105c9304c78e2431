"""What it takes to sample a variant of a result's problem, also after the result was saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...common import InputError


@dataclass(frozen=True)
class Reruns:
    sample: Callable[..., Any]
    unknowns: dict[str, Any] | None
    """`sample`'s options for the hyperparameters; None if a file does not hold their priors."""

    @classmethod
    def recalled(cls, sample: Callable[..., Any], summary: dict[str, Any]) -> Reruns:
        stored = summary.get("hyperpriors", None if summary.get("hyperparameters") else {})
        return cls(sample, stored and {name: _prior(each) for name, each in stored.items()})

    def hyperpriors(self) -> dict[str, Any]:
        if self.unknowns is None:
            raise InputError(
                "this needs the priors of the unknown factors, which the result's file lacks: it "
                "is from an earlier release, or they are not scipy.stats's own. Sample again."
            )
        return dict(self.unknowns)

    def for_json(self) -> dict[str, Any] | None:
        try:
            return {k: _text(each) for k, each in self.hyperpriors().items() if each is not None}
        except LookupError:
            return None


def _text(prior: Any) -> Any:
    if isinstance(prior, (list, tuple)):
        return [*map(_text, prior)]
    if prior is None or isinstance(prior, str):
        return prior
    import scipy.stats  # Slow to import, and seldom needed.

    numbers = np.array([*prior.args, *prior.kwds.values()], float)
    is_stock = type(getattr(scipy.stats, prior.dist.name, None)) is type(prior.dist)
    if not (is_stock and np.isfinite(numbers).all()):
        raise LookupError
    named = {name: float(each) for name, each in prior.kwds.items()}
    return {"name": prior.dist.name, "args": [*map(float, prior.args)], "kwds": named}


def _prior(text: Any) -> Any:
    if isinstance(text, list):
        return [*map(_prior, text)]
    if not isinstance(text, dict):
        return text
    import scipy.stats

    if not isinstance(law := getattr(scipy.stats, text["name"], None), scipy.stats.rv_continuous):
        raise InputError(f"scipy.stats has no distribution {text['name']!r} for an unknown factor.")
    return law(*text["args"], **text["kwds"])
