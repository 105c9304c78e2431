"""Compile native.cpp for this processor, once, and load it."""

from __future__ import annotations

import ctypes
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

from ffc.backends.ufc import get_include_path

_SOURCE = Path(__file__).with_name("native.cpp")
_FLAGS = ["-std=c++14", "-O3", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]
_POINTER, _INT = ctypes.c_void_p, ctypes.c_int
_SIGNATURES = {
    "factor_create": (_POINTER, [_INT, _POINTER, _POINTER, _POINTER]),
    "factor_destroy": (None, [_POINTER]),
    "factor_flops": (ctypes.c_double, [_POINTER]),
    "factor_tallest_front": (_INT, [_POINTER]),
    "factor_update": (_INT, [_POINTER, _POINTER]),
    "factor_solve": (None, [_POINTER, _INT, _POINTER, _POINTER]),
    "factor_inverse_diagonal": (None, [_POINTER, _POINTER]),
    "assemble_cells": (None, [_POINTER, _INT, _INT, *[_POINTER] * 4, _INT, _POINTER, _POINTER]),
}


@cache
def library() -> ctypes.CDLL | None:
    """Return the compiled kernels, or None, with a warning, if they cannot be built."""
    try:
        loaded = ctypes.CDLL(str(_built()))
    except (OSError, subprocess.CalledProcessError) as error:
        detail = getattr(error, "stderr", "") or error
        warnings.warn(f"using PETSc's slower solvers; could not compile: {detail}", stacklevel=2)
        return None
    for name, (returns, takes) in _SIGNATURES.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = returns, takes
    return loaded


def _built() -> Path:
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS, "-shared"]
    if platform.machine() == "x86_64":
        command.append("-march=native")
    command.append(f"-I{get_include_path()}")
    # The nodes of a cluster share a home folder but not always an instruction set.
    key = hashlib.sha256(f"{command}{_processor()}{_SOURCE.read_text()}".encode()).hexdigest()
    folder = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "hippylib_psvgd"
    target = folder / f"native-{key[:20]}.so"
    if not target.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / target.name
            command += [str(_SOURCE), "-o", str(draft)]
            subprocess.run(command, check=True, capture_output=True, text=True)
            draft.replace(target)
    return target


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()
