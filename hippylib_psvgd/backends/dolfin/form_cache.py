"""Let processes that compile the same form at the same time all store it.

They do where each has its own mesh. dijitso's own move can then find a file gone, and raise.
"""

from __future__ import annotations

import filecmp
import importlib
import os
import shutil
import uuid
from contextlib import suppress
from typing import Any


def make_stores_atomic() -> None:
    with suppress(ImportError):
        system: Any = importlib.import_module("dijitso.system")
        system._lockfree_move_file = _move


def _move(source: str, target: str, *_: object) -> None:
    # On NFS, replacing a library breaks it for the nodes that have loaded it.
    if os.path.exists(target) and filecmp.cmp(source, target, shallow=False):
        os.remove(source)
    else:
        os.replace(shutil.move(source, f"{target}.{uuid.uuid4().hex}"), target)
