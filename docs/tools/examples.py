"""The code in the manual's pages, for the tests and the pictures."""

import re
from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1].resolve()


def blocks(page: str, language: str = "python") -> list[str]:
    path = DOCS.parent / "README.md" if page == "README" else DOCS / f"{page}.md"
    return re.findall(rf"```{language}\n(.*?)```", path.read_text("utf-8"), re.S)


def run(*code: str) -> dict[str, Any]:
    """Run blocks one after another, and return the names that they leave."""
    names: dict[str, Any] = {}
    exec("\n".join(code), names)
    return names
