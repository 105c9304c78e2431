"""Compile C++ for this processor, once, and load it."""

from __future__ import annotations

import ctypes
import hashlib
import json
import os
import platform
import re
import shlex
import subprocess
import tempfile
import uuid
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..parallel.turns import one_first

_FLAGS = ["-std=c++14", "-O3", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]

Signatures = Mapping[str, tuple[Any, list[Any]]]
"""The result's and the arguments' ctypes, by the function's name."""
FAILURES = (OSError, subprocess.CalledProcessError)
"""What `load` raises if there is no compiler, or it refuses the source."""


def source(path: Path) -> str:
    """Read a source file with this folder's headers written in, so that a change is compiled."""
    return re.sub(
        r'#include "(\w+\.h)"',
        lambda found: Path(__file__).with_name(found[1]).read_text("utf-8"),
        path.read_text("utf-8"),
    )


def load(text: str, signatures: Signatures, include: Sequence[str] = ()) -> ctypes.CDLL:
    """Return the library of a source text, whose headers may lie in the folders `include`."""
    loaded = _cached_or_built(text, include)
    for name, (returns, takes) in signatures.items():
        function = getattr(loaded, name)
        function.restype, function.argtypes = returns, takes
    return loaded


def load_or_warn(
    text: str, signatures: Signatures, include: Sequence[str] = ()
) -> ctypes.CDLL | None:
    try:
        return load(text, signatures, include)
    except FAILURES as error:
        detail = getattr(error, "stderr", "") or error
        warnings.warn(f"using PETSc's slower solvers; could not compile: {detail}", stacklevel=2)
        return None


def generated(recipe: str, generate: Callable[[], str]) -> str:
    """Return a source text that is slow to generate; an earlier run's, if its `recipe` was this."""
    path = _cache_folder() / f"source-{hashlib.sha256(recipe.encode()).hexdigest()[:20]}.json"
    with suppress(OSError, ValueError):  # A file that is cut short is no JSON.
        return str(json.loads(path.read_bytes()))
    text = generate()
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_text(json.dumps(text), "ascii")
        draft.replace(path)
    return text


def _cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hippylib_psvgd"


def _cached_or_built(text: str, include: Sequence[str]) -> ctypes.CDLL:
    command = [*shlex.split(os.environ.get("CXX", "c++")), *_FLAGS, "-shared"]
    if platform.machine() == "x86_64":
        command.append("-march=native")
    command += [f"-I{folder}" for folder in include]
    # The nodes of a cluster share a home folder but not always an instruction set.
    key = hashlib.sha256(f"{command}{_processor()}{text}".encode()).hexdigest()
    folder = _cache_folder()
    target = folder / f"native-{key[:20]}.so"
    if loaded := _cached(target):
        return loaded
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with one_first(target.with_suffix(".lock")):
            return _cached(target) or _built(command, text, target)
    except OSError:  # The home folder is full, or read-only on this node.
        with tempfile.TemporaryDirectory() as elsewhere:
            return _built(command, text, Path(elsewhere) / target.name)


def _cached(target: Path) -> ctypes.CDLL | None:
    """Load a library if it is there, whole, and fit for this system."""
    with suppress(OSError):
        # The loader crashes on a file that is cut short, so it sees only a checked one.
        if target.with_suffix(".sha256").read_bytes() == _digest(target):
            return ctypes.CDLL(str(target))
    return None


def _built(command: list[str], text: str, target: Path) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory(dir=target.parent) as scratch:
        draft = Path(scratch) / target.name
        path = Path(scratch) / "source.cpp"
        path.write_text(text, "utf-8")
        command = [*command, str(path), "-o", str(draft), "-lm"]
        # The compiler speaks in the user's locale, which need not be this process's.
        subprocess.run(command, check=True, capture_output=True, errors="replace")
        loaded = ctypes.CDLL(str(draft))
        target.with_suffix(".sha256").write_bytes(_digest(draft))
        draft.replace(target)
    return loaded


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _processor() -> str:
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(errors="replace").splitlines():
            if line.startswith(("flags", "Features")):
                return line
    return platform.processor()
