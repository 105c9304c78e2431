"""The cell loop, around FFC's kernels."""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path

from ffc.backends.ufc import get_include_path

from ...pde.accelerated import cells

_INTEGRAL = Path(__file__).with_name("integral.cpp")


@cache
def library() -> ctypes.CDLL | None:
    return cells.library(_INTEGRAL, [get_include_path()])


@cache
def wide_library(kernel: str) -> ctypes.CDLL | None:
    return cells.wide_library(_INTEGRAL, kernel, [get_include_path()])
