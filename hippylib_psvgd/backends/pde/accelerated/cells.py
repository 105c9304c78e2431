"""Compile `cells.cpp`, the loop that runs a form compiler's kernels over a mesh's cells."""

from __future__ import annotations

import ctypes
import re
from functools import cache
from pathlib import Path

from ....sparse import factor, native

_SOURCE = Path(__file__).with_suffix(".cpp")
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_LOOP = [_POINTER, _INT, _INT, _INT, *[_POINTER] * 4, _INT, _POINTER, _POINTER]
_SIGNATURES: native.Signatures = {
    "assemble_cells": (None, _LOOP),
    "assemble_particles": (None, [*_LOOP, _POINTER, _INT]),
}


@cache
def library(integral: Path, include: tuple[str, ...] = ()) -> ctypes.CDLL | None:
    """Return the loop around a back end's `Integral`; None, with a warning, if that fails."""
    if factor.library() is None:  # That has warned already.
        return None
    return native.load_or_warn(_text(integral), _SIGNATURES, include)


@cache
def wide_library(integral: Path, kernel: str, include: tuple[str, ...] = ()) -> ctypes.CDLL | None:
    """Return a loop that runs the body `kernel` on several cells at once, if it can be so run."""
    body = re.sub(r"(?<!static const )\bdouble\b", "Real", kernel)
    signature = "Real* __restrict A, const Real* const* w, const Real* coordinate_dofs"
    text = f"#define WIDE\n{_text(integral)}\nvoid wide::tabulate({signature}) {{\n{body}\n}}"
    try:
        return native.load(text, _SIGNATURES, include)
    except native.FAILURES:
        return None


def _text(integral: Path) -> str:
    return native.source(integral) + native.source(_SOURCE)
