"""Compile C++ once, and load it."""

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
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from ..common import remark
from ..parallel.turns import one_first

_FLAGS = ["-std=c++14", "-O3", "-fopenmp-simd", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]
_AVX2 = "-mavx2 -mfma"
_AVX512 = f"{_AVX2} -mavx512f -mavx512dq -mavx512vl"
"""Not -march=native: the nodes of a cluster share a cache, but seldom one kind of processor."""
_CPU_INFO = Path("/proc/cpuinfo")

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
    loaded = _cached_or_built(text, include, _instructions())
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
        text = f"using PETSc's slower solvers; could not compile: {detail}"
        warnings.warn(remark("compiler", text), stacklevel=2)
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


@cache
def _instructions() -> str:
    """Return the flags of the best instructions that can be had here, by compiler or from cache.

    All libraries of a process must agree on them, since they share arrays of lanes.
    """
    features = _processor_features()
    usable = [each for each in (_AVX512, _AVX2) if features >= set(re.findall(r"-m(\w+)", each))]
    for flags in usable:
        with suppress(*FAILURES):
            _cached_or_built("", (), flags)
            return flags
    return ""


def _cached_or_built(text: str, include: Sequence[str], instructions: str) -> ctypes.CDLL:
    wanted, folder = _Build(text, include, instructions), _cache_folder()
    if loaded := wanted.cached(folder):
        return loaded
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with one_first(wanted.path(folder).with_suffix(".lock")):
            if loaded := wanted.cached(folder):
                return loaded
            with ThreadPoolExecutor() as meanwhile:
                if instructions == _AVX512:  # For the nodes that have neither those nor a compiler.
                    meanwhile.submit(_Build(text, include, _AVX2).compiled, folder)
                return wanted.compiled(folder)
    except OSError:  # The home folder is full, or read-only on this node.
        with tempfile.TemporaryDirectory() as elsewhere:
            return wanted.compiled(Path(elsewhere))


class _Build:
    """One library. Its file's name holds neither the processor nor the compiler."""

    def __init__(self, text: str, include: Sequence[str], instructions: str) -> None:
        self._text = text
        # The plain architecture comes first, to undo any -march in CXX.
        plain = ["-march=x86-64"] * (platform.machine() == "x86_64")
        self._flags = [*_FLAGS, *plain, *instructions.split(), *(f"-I{each}" for each in include)]

    def path(self, folder: Path) -> Path:
        key = hashlib.sha256(f"{platform.machine()}{self._flags}{self._text}".encode()).hexdigest()
        return folder / f"native-{key[:20]}.so"

    def cached(self, folder: Path) -> ctypes.CDLL | None:
        """Load it if it is there, whole, and fit for this system."""
        target = self.path(folder)
        with suppress(OSError):
            # The loader crashes on a file that is cut short, so it sees only a checked one.
            if target.with_suffix(".sha256").read_bytes() == _digest(target):
                return ctypes.CDLL(str(target))
        return None

    def compiled(self, folder: Path) -> ctypes.CDLL:
        target = self.path(folder)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft, path = Path(scratch) / target.name, Path(scratch) / "source.cpp"
            path.write_text(self._text, "utf-8")
            compiler = shlex.split(os.environ.get("CXX", "c++"))
            command = [*compiler, *self._flags, "-shared", str(path), "-o", str(draft), "-lm"]
            # The compiler speaks in the user's locale, which need not be this process's.
            subprocess.run(command, check=True, capture_output=True, errors="replace")
            loaded = ctypes.CDLL(str(draft))
            target.with_suffix(".sha256").write_bytes(_digest(draft))
            draft.replace(target)
        return loaded


def _digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).hexdigest().encode()


def _processor_features() -> set[str]:
    with suppress(OSError):
        for line in _CPU_INFO.read_text(errors="replace").splitlines():
            if line.startswith("flags"):
                return set(line.split())
    return set()
