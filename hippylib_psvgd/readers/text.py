"""The one place where bytes become lines of text, and text becomes a number."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

import chardet

from ..common import InputError

_WORD = re.compile(rb"[@-~\x80-\xff]{2,}")
LARGEST_FILE = 2**30
_MOST_LISTED = 12  # Items in a message, which should fit a line or two.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_GROUPED = {
    decimal: re.compile(rf"([+-]?[1-9]\d{{0,2}}(?:[ '\u2019{other}]\d{{3}})+)(\{decimal}\d*)?")
    for decimal, other in ((".", ","), (",", "."))
}


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, or say why they cannot be had."""
    try:
        if path.stat().st_size > LARGEST_FILE:
            raise InputError(f"{path} is larger than 1 GB, the most that is read.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def decoded(path: Path, data: bytes) -> tuple[str, str]:
    """Return the text in `data`, the contents of `path`, and the name of its encoding."""
    # Digits drown the statistics of letters, so of 8-bit text chardet sees the accented words.
    words = (word[0] for word in _WORD.finditer(data) if not word[0].isascii())
    sample = data if b"\0" in data.rstrip(b"\0") else b" ".join(dict.fromkeys(words))
    eras = chardet.EncodingEra.ALL ^ chardet.EncodingEra.MAINFRAME  # Those have other digits.
    found = chardet.detect(
        sample, encoding_era=eras, prefer_superset=True, empty_input_encoding="cp1252"
    )
    if (encoding := found["encoding"]) is None:
        raise InputError(
            f"{path} is a binary file, not text: perhaps an .xls spreadsheet, or an archive. Save "
            "or unpack it as CSV."
        )
    try:
        text = plain(data.decode(encoding).rstrip("\0"))
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is cut short or damaged: {error}. Save it as UTF-8.") from None
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding


def plain(text: str) -> str:
    """Make typographic digits, spaces and minus signs plain, and drop invisible marks.

    Powers, footnotes and fractions stay as they are, so that they never pass for digits.

    >>> plain("\u2212１２ 10³ 135①")
    '-12 10³ 135①'
    """
    if text.isascii():
        return text
    kept = "".join(filter(_is_no_plain_digit, set(text)))
    parts = re.split(f"([{kept}]+)", text) if kept else [text]
    parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
    return "".join(parts).translate(_INVISIBLE).replace("\u2212", "-")


def _is_no_plain_digit(character: str) -> bool:
    shifted = unicodedata.decomposition(character).startswith(("<super>", "<sub>"))
    return shifted or unicodedata.category(character) == "No"


def parse_number(text: str, decimal: str = ".") -> float | None:
    """Read a finite number with this decimal mark, and perhaps marks between its thousands.

    >>> parse_number("1.234,5", ","), parse_number("1,5")
    (1234.5, None)
    """
    text = text.strip().removeprefix("'")
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = re.sub(r"[^\d+-]", "", grouped[1]) + (grouped[2] or "")
    if decimal == ",":
        if "." in text:
            return None
        text = text.replace(",", ".")
    if not _PLAIN.fullmatch(text):
        return None
    return float(text) if math.isfinite(float(text)) else None


def is_number(text: str) -> bool:
    """Say whether the text is a number with either decimal mark."""
    return any(parse_number(text, mark) is not None for mark in ".,")


def quoted(text: str) -> str:
    """Return a user's text fit for a message: short, and with no control characters."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listed(items: Sequence[str]) -> str:
    """Join items for a message; of many, give the first and a count."""
    more = f" and {len(items) - _MOST_LISTED:,} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more


def lines_text(lines: Sequence[int]) -> str:
    """Return "line 3", or "lines 3, 4"."""
    return f"line{'s' * (len(lines) > 1)} {listed([*map(str, lines)])}"


def plural(count: int, noun: str) -> str:
    """Return a count with its noun: "1 row", "2 rows"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def point_text(point: Iterable[float]) -> str:
    """Write coordinates with digits enough for a map grid, and none of rounding.

    >>> point_text([516000.4, 0.1 + 0.2])
    '(516000.4, 0.3)'
    """
    return f"({', '.join(f'{x:.12g}' for x in point)})"


def box_text(low: Iterable[float], high: Iterable[float]) -> str:
    """Write the box between two corners, as "[0, 1] x [0, 2]"."""
    return " x ".join(f"[{a:.12g}, {b:.12g}]" for a, b in zip(low, high, strict=True))
