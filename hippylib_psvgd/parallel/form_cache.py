"""Give each process its own cache of FEniCSx's compiled forms, filled from the shared one.

In a shared cache, FFCx claims a form by making its C file. Other processes wait ten seconds for
it and then raise, as do all later runs if the compiling one was killed. Here none waits: a process
compiles what it lacks, and only finished forms are passed on.
"""

from __future__ import annotations

import atexit
import os
import shutil
import sys
import sysconfig
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

_PATIENCE = 300
"""Seconds. Processes still share a cache, and wait, where the user's own settings name one."""
_FINISHED = ".c.cached"
_PARTS = (".c", _FINISHED, sysconfig.get_config_var("EXT_SUFFIX"))


def separate_form_caches() -> None:
    """Pass on what has been compiled so far. It does nothing before dolfinx is imported."""
    if "dolfinx.jit" in sys.modules:
        _pass_on(*_folders())


@cache
def _folders() -> tuple[Path, Path]:
    """Make dolfinx's default cache this process's own; return that, and where its forms go."""
    defaults = sys.modules["dolfinx.jit"].DOLFINX_DEFAULT_JIT_OPTIONS
    usual, description = defaults["cache_dir"]
    usual = Path(usual).expanduser()
    # Beside dolfinx's forms, not among them: a program that is compiling one of those would fail.
    passed_on = usual / "psvgd"
    can_load = not os.statvfs(tempfile.gettempdir()).f_flag & getattr(os, "ST_NOEXEC", 0)
    if not can_load:
        usual.mkdir(parents=True, exist_ok=True)
    own = Path(tempfile.mkdtemp(prefix="psvgd-forms-", dir=None if can_load else usual))
    found = dict.fromkeys(_finished(usual), usual)
    found |= {folder.name: folder for folder in passed_on.glob("libffcx_*")}
    for name, folder in found.items():
        for part in _PARTS:
            (own / (name + part)).symlink_to(folder.absolute() / (name + part))
    defaults["cache_dir"] = own, description
    defaults["timeout"] = _PATIENCE, defaults["timeout"][1]
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    atexit.register(_pass_on, own, passed_on)
    return own, passed_on


def _finished(folder: Path) -> list[str]:
    return [path.name.removesuffix(_FINISHED) for path in folder.glob(f"*{_FINISHED}")]


def _pass_on(own: Path, shared: Path) -> None:
    """Each form is a folder, which appears whole or not at all, and is never replaced."""
    for name in _finished(own):
        if (own / (name + _FINISHED)).is_symlink():
            continue
        with suppress(OSError):  # Another process was first, or the cache is read-only here.
            shared.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=shared) as scratch:
                (draft := Path(scratch, name)).mkdir()
                for part in _PARTS:
                    shutil.copy(own / (name + part), draft)
                draft.rename(shared / name)
