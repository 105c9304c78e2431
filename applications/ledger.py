"""A folder of finished cases, one JSON file each, so that a long study can be stopped and go on."""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hippylib_psvgd.parallel import Comm
from hippylib_psvgd.parallel.world import rank_of, size_of

FORMAT_VERSION = 1


class Ledger:
    def __init__(self, folder: Path, comm: Comm = None) -> None:
        self.folder, self._comm = folder, comm
        self.speaks = rank_of(comm) == 0
        folder.mkdir(parents=True, exist_ok=True)

    def case(self, name: str, compute: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        """Return the stored figures of a case, computing them first if there are none."""
        path = self.folder / (re.sub(r"[^\w.]+", "_", name) + ".json")
        text = path.read_text() if self.speaks and path.exists() else None
        text = self._comm.bcast(text) if size_of(self._comm) > 1 else text
        if text is None:
            stored = {"format_version": FORMAT_VERSION, "figures": compute(*arguments, **options)}
            text = json.dumps(stored, default=lambda array: array.tolist())
            if self.speaks:
                path.with_suffix(".partial").write_text(text)
                path.with_suffix(".partial").replace(path)
                print(f"finished {name}", file=sys.stderr, flush=True)
        return json.loads(text)["figures"]

    def table(self, name: str, rows: list[dict[str, Any]]) -> None:
        """Print rows as a Markdown table, and keep it as `name`.md."""
        columns = list(dict.fromkeys(column for row in rows for column in row))
        lines = [columns, ["---"] * len(columns)]
        lines += [[cell(row.get(column)) for column in columns] for row in rows]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        if self.speaks:
            (self.folder / f"{name}.md").write_text(text, "utf-8")
            print(text, flush=True)


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, (int, float)):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else re.sub(r"([\\|<*`])", r"\\\1", str(value))
