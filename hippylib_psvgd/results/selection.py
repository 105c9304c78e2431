"""Which of the kept draws `Result.draws` hands out."""

from __future__ import annotations

import numbers
from typing import Any

from ..common import Columns, InputError, random_stream
from ..inference.estimate.weights import resampled
from .record import Record


def selected_draws(record: Record, n: Any) -> Columns:
    """Return n draws in a fixed random order, so that any run of them spans all the chains."""
    shape, random = record.draw_offsets.shape[:2], random_stream(0, "draws")
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or int(n) < 1:
        raise InputError(f"the number of draws must be a whole number of at least 1, not {n!r}.")
    if (count := int(n)) > (kept := shape[0] * shape[1]):
        raise InputError(
            f"this result keeps {kept:,} draws, and cannot give {count:,}. A lower tolerance or "
            "more particles keep more, up to about 4,096."
        )
    if record.draw_shares is not None:
        chosen = random.permutation(resampled(record.draw_shares, count, random))
    elif follows_coarse_model(record.history):
        raise InputError(
            "the run ended before the fine model had weighed any draws, so they are the coarse "
            "model's. Raise max_evaluations."
        )
    else:
        chosen = random.permutation(kept)[:count]
    return record.draws_at(chosen)


def follows_coarse_model(history: list[dict[str, Any]]) -> bool:
    """Say whether a run ended in its coarse model's phases. Every format stores their names."""
    return bool(history) and history[-1]["phase"].startswith("coarse")
