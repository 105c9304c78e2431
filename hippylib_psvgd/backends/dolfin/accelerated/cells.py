"""Compile `cells.cpp`, the loop that runs FFC's kernels over a mesh's cells."""

from __future__ import annotations

import ctypes
import re
from functools import cache
from pathlib import Path

from ffc.backends.ufc import get_include_path

from ....sparse import factor, native

_SOURCE = Path(__file__).with_suffix(".cpp")
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_LOOP = [_POINTER, _INT, _INT, *[_POINTER] * 4, _INT, _POINTER, _POINTER]
_SIGNATURES: native.Signatures = {
    "assemble_cells": (None, _LOOP),
    "assemble_particles": (None, [*_LOOP, _POINTER, _INT]),
}


@cache
def library() -> ctypes.CDLL | None:
    """Return the cell loop, or None, with a warning, if it cannot be built."""
    if factor.library() is None:  # That has warned already.
        return None
    return native.load_or_warn(native.source(_SOURCE), _SIGNATURES, [get_include_path()])


@cache
def wide_library(kernel: str) -> ctypes.CDLL | None:
    """Return a cell loop that runs FFC's `kernel` on several cells at once, if it can be so run."""
    body = re.sub(r"(?<!static const )\bdouble\b", "Real", kernel)
    signature = "Real* __restrict A, const Real* const* w, const Real* coordinate_dofs"
    loop = native.source(_SOURCE)
    text = f"#define WIDE\n{loop}\nvoid wide::tabulate({signature}) {{\n{body}\n}}"
    try:
        return native.load(text, _SIGNATURES, [get_include_path()])
    except native.FAILURES:
        return None
