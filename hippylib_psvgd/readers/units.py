"""What a table says its numbers are measured in, and from where. Nothing is converted."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from ..common import InputError
from .tables import Table, key
from .text import quoted

_DATUM = "(a?m?sl|a?od|ahd|nn|nhn|nap|ngf|npm|snm|navd|ngvd|us)?"
_LENGTHS = {
    "metres": f"m{_DATUM}|met(er|re|ro)s?|cbm|cm[dhs]",
    "feet": f"ft{_DATUM}|fa?m?sl|usft|feet|foot|cf[dms]",
    "centimetres": f"cm{_DATUM}|centimet(er|re)s?",
    "millimetres": "mm|millimet(er|re)s?",
    "kilometres": "km|kilomet(er|re)s?",
    "inches": "inch(es)?",
    "yards": "yds?|yards?",
    "miles": "mi|miles?",
    "degrees": "deg|degrees?",
}
# Words that no unit of the mesh agrees with, and what they say of a column.
_PRESSURE = "[hkm]?pa|[dm]?bar|psi[ag]?"
_OTHER_VOLUME = (
    r"[km]?l|[kml]?l[dp][dhms]?|(mega)?lit(er|re)s?|[km]?gal(lon)?s?|gp[dhm]|mgd|af[dy]?|acre|ac"
    "|bbl|thousands?|millions?"
)
_DEPTH = (
    "(m|ft?|cm)?(b(gl|gs|g|ls|mp|toc|tc|tor|d|rp|m?sl)|a(gl|gs)|toc|ppt|u?[gpr]ok)|depths?|dtw|d2w"
    "|dip|below|beneath|under|unter|drawdown|abstich|flurabstand|tiefe|diepte|prof[ou]nd[a-z]*"
)
_COLUMN_OF_UNITS = re.compile("(value|head|level|waterlevel|result|rate|flow)?(units?|uom)")
_COLUMN_OF_DATUMS = re.compile("datum|reference|parameter|variable|type")


class Stated(NamedTuple):
    """A unit of length, and the place that states it."""

    unit: str
    place: str


def stated_lengths(table: Table, columns: Mapping[str, int]) -> list[Stated]:
    """Return the units of length of these columns, and refuse what the model cannot use."""
    stated = []
    for role, column in columns.items():
        for text, place in _labels(table, column, role in ("value", "rate")):
            words = _words(text)
            if cause := _unusable(role, text, words):
                raise InputError(f"{place} {cause}")
            units = (u for w in words for u, names in _LENGTHS.items() if re.fullmatch(names, w))
            if unit := next(units, None):
                stated.append(Stated(unit, place))
    check_agreement(stated)
    return stated


def check_agreement(stated: Sequence[Stated]) -> None:
    for other in stated:
        if other.unit != stated[0].unit:
            raise InputError(
                f"{other.place} is in {other.unit}, but {stated[0].place} is in {stated[0].unit}. "
                "Nothing is converted: convert the numbers to the mesh's unit of length, or "
                "correct the unit if it is wrong."
            )


def _unusable(role: str, text: str, words: list[str]) -> str | None:
    def says(pattern: str) -> bool:
        return any(re.fullmatch(pattern, word) for word in words)

    if role in ("value", "z") and says(_DEPTH):
        return (
            "is a depth, but the model needs heights above the datum of the mesh and the fixed "
            "heads. Subtract each depth from the level that it was measured from; or, if these "
            "are such heights, correct the heading."
        )
    if role in ("value", "noise") and says(_PRESSURE):
        return "is a pressure. Convert it to a head, in the mesh's unit of length."
    if role == "noise" and ("%" in text or says("percent|pct")):
        return "is in '%', but it must be a standard deviation in the unit of the values."
    if role == "rate" and (says(_OTHER_VOLUME) or re.search(r"10(00|[³⁶^])", text)):
        return (
            "is not in cubes of a unit of length, and nothing is converted. Convert the rates to "
            "the units of the mesh and the transmissivity, such as m3/d for metres and m2/d."
        )
    return None


def _labels(table: Table, column: int, is_quantity: bool) -> Iterator[tuple[str, str]]:
    """Yield each text that describes a column, with its place."""
    name = quoted(table.names[column])
    yield table.names[column], f"{table.path}, line {table.header_line}: {name}"
    beside = table.formats(column)
    if table.units:
        beside[table.units[column]] = next(n for n, why in table.left_out if why == "units")
    for other, heading in enumerate(map(key, table.names) if is_quantity else ()):
        cells = dict(zip((row[other] for row in table.rows[::-1]), table.lines[::-1], strict=True))
        if _COLUMN_OF_UNITS.fullmatch(heading):
            _check_one_time(table, cells)
            beside |= cells
        elif _COLUMN_OF_DATUMS.fullmatch(heading):
            beside |= {t: n for t, n in cells.items() if _unusable("z", t, _words(t))}
    for text, line in sorted(beside.items(), key=lambda each: each[1]):
        yield text, f"{table.path}, line {line}: {name} ({quoted(text)})"


def _check_one_time(table: Table, units: dict[str, int]) -> None:
    """Refuse m3/h in one row and m3/d in another."""
    times = {text.casefold().partition("/")[2].strip()[:1]: text for text in units if "/" in text}
    if len(times) > 1:
        one, other = sorted(times.values(), key=units.__getitem__)[:2]
        raise InputError(
            f"{table.path}, line {units[other]}: the unit is {quoted(other)}, but on line "
            f"{units[one]} it is {quoted(one)}. Nothing is converted: convert the numbers to one."
        )


def _words(text: str) -> list[str]:
    """Split a heading into words, and keep abbreviations whole.

    >>> _words("waterLevel_m b.g.l.")
    ['water', 'level', 'm', 'bgl']
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    return re.findall("[a-z]+", re.sub(r"(?<=\b[a-z])\. ?(?=[a-z]\b)", "", text))
