"""Why a solve failed.

A likelihood marks a failed solve with NaN, which any arithmetic passes on. The cause cannot travel
that way, so whoever catches the error notes it here, and the caller of the likelihood takes it.
"""

from __future__ import annotations

import numpy as np

_LONGEST_DETAIL = 200
_noted: list[str] = []


def in_a_line(error: Exception) -> str:
    """Return an error's kind and the start of its message, without dolfin's banner."""
    text = str(error).split("*** Error:")[-1].split("*** Where:")[0].replace("*", " ")
    detail = " ".join(text.split())[:_LONGEST_DETAIL].rstrip(".")
    return type(error).__name__ + f": {detail}" * bool(detail)


def note_failure(error: Exception) -> None:
    if not _noted:
        _noted.append(in_a_line(error))


def forget_failures() -> None:
    _noted.clear()


def cause_of_failure(log_likelihood: float) -> str:
    """Return the first error since `forget_failures`, or else what was wrong with the answer."""
    if _noted:
        return _noted[0]
    if np.isfinite(log_likelihood):
        return "the gradient was not finite"
    return f"the log-likelihood was {'NaN' if np.isnan(log_likelihood) else 'infinite'}"
