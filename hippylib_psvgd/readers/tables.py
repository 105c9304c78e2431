"""Delimited tables with a header: any delimiter, decimal mark, header case and column order."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
from dateutil import parser as date_parser

from ..common import Array, InputError
from .text import parse_number, quoted, read_text

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 100


def key(name: str) -> str:
    """Reduce a column's name to what identifies it: no case, punctuation or unit."""
    return re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Table:
    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.names)

    def texts(self, column: str | int) -> list[str]:
        index = self._index(column)
        return [row[index] for row in self.rows]

    def only(self, rows: Sequence[int]) -> Table:
        chosen = [self.rows[i] for i in rows], [self.lines[i] for i in rows]
        return Table(self.path, self.names, *chosen, self.delimiter)

    def error(self, row: int, cause: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {cause}")

    def numbers(self, columns: Sequence[str | int], counts: bool = False) -> Array:
        """Return (rows, columns). `counts` are whole, so 1,234 and 1.234 are both thousands."""
        indices = [self._index(column) for column in columns]
        cells = {text for row in self.rows for text in (row[i] for i in indices)}
        readings = {text: [parse_number(text, mark) for mark in ".,"] for text in cells}
        if counts:
            for text, both in readings.items():
                whole = [v for v in both if v is not None and v >= 0 and v == int(v)]
                readings[text] = [max(whole, default=None)] * 2
        needs = [
            any(r[i] is not None and r[1 - i] is None for r in readings.values()) for i in (0, 1)
        ]
        values = np.empty((len(self.rows), len(indices)))
        for n, row in enumerate(self.rows):
            for m, index in enumerate(indices):
                values[n, m] = self._choose(n, index, readings[row[index]], needs, counts)
        return values

    def _choose(
        self, row: int, column: int, readings: list[float | None], needs: list[bool], counts: bool
    ) -> float:
        point, comma = readings
        if point is not None and point == comma:
            return point
        text, name = self.rows[row][column], quoted(self.names[column])
        if point is None and comma is None:
            kind = "a whole number" if counts else "a finite number"
            raise self.error(
                row, f"{name} is {quoted(text)}, not {kind}." if text else f"{name} is empty."
            )
        if all(needs) and point is None:
            raise self.error(
                row, f"{name} is {quoted(text)}, but other numbers have a decimal point."
            )
        if point is not None and comma is not None and needs[0] == needs[1]:
            if "," in text or self.delimiter == ";":
                raise self.error(
                    row,
                    f"{name} is {quoted(text)}, which may be {point:g} or {comma:g}. Save the file "
                    "without marks between thousands, with commas between columns.",
                )
            return point
        chosen = comma if needs[1] and not needs[0] else point
        assert chosen is not None
        return chosen

    def dates(self, column: str) -> list[date]:
        """Read dates in any one spelling. Day and month are told apart by the whole column."""
        texts = self.texts(column)
        orders: tuple[dict[str, bool], ...] = ({}, {"dayfirst": True}, {"yearfirst": True})
        readings = [[_parse_date(text, **order) for text in texts] for order in orders]
        whole = [[d for d in each if d is not None] for each in readings if None not in each]
        if not whole:
            row = max(each.index(None) for each in readings)
            raise self.error(
                row, f"{quoted(texts[row])} is not a date like the others; write 2020-03-17."
            )
        distinct = [each for i, each in enumerate(whole) if each not in whole[:i]]
        if len(distinct) > 1:
            # A daily record is a run of days under one reading only.
            spans = [(max(each) - min(each)).days for each in distinct]
            tight = [each for each, span in zip(distinct, spans, strict=True) if span == min(spans)]
            if len(tight) > 1 or min(spans) >= len(set(tight[0])) + 7:
                row = next(i for i in range(len(texts)) if distinct[0][i] != distinct[1][i])
                raise self.error(
                    row,
                    f"the date {quoted(texts[row])} is ambiguous: {distinct[0][row]} or "
                    f"{distinct[1][row]}. Write dates as 2020-03-17.",
                )
            return tight[0]
        return distinct[0]

    def _index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        found = [i for i, name in enumerate(self.names) if key(name) == key(column)]
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {quoted(column)}."
            )
        return found[0]


def read_table(path: Path, required: Sequence[str]) -> Table:
    """Read the table whose header has the `required` columns; what stands above it is skipped."""
    lines = read_text(path).split("\n")
    start, delimiter, names = _find_header(path, lines, required)
    rows, numbers = [], []
    for number, cells in _records(path, lines, start + 1, delimiter):
        remark = cells[0].startswith("#") and not any(cells[len(names) - 1 :]) if cells else False
        if not any(cells) or remark or list(map(key, cells)) == list(map(key, names)):
            continue
        if any(cells[len(names) :]):
            raise InputError(
                f"{path}, line {number}: {len(cells)} fields, where the header has {len(names)}. "
                "Decimal commas need semicolons between the columns."
            )
        if delimiter == " " and len(cells) < len(names):
            raise InputError(f"{path}, line {number}: a field is missing.")
        rows.append((cells + [""] * len(names))[: len(names)])
        numbers.append(number)
    if not rows:
        raise InputError(f"{path} has a header, on line {start + 1}, but no rows.")
    return Table(path, names, rows, numbers, delimiter)


def _find_header(
    path: Path, lines: list[str], required: Sequence[str]
) -> tuple[int, str, list[str]]:
    best: tuple[int, list[str]] = (0, list(required))
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):
        candidates = []
        for number, line in enumerate(lines[:_HEADER_WITHIN]):
            for delimiter in delimiters:
                try:
                    names = next(_records(path, [line], 0, delimiter), (0, []))[1]
                except InputError:
                    continue
                present = set(map(key, names))
                missing = [name for name in required if key(name) not in present]
                if not missing and sum(map(bool, names)) > 1:
                    candidates.append((number, delimiter, names))
                elif len(missing) < len(best[1]):
                    best = (number, missing)
        if candidates:
            return candidates[0]
    raise InputError(
        f"{path}, line {best[0] + 1}: no column is named {' or '.join(map(quoted, best[1]))}. "
        f"The header must name {', '.join(required)}."
    )


def _records(
    path: Path, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    body = [line.strip() if delimiter == " " else line for line in lines[start:]]
    reader = csv.reader(io.StringIO("\n".join(body)), delimiter=delimiter, skipinitialspace=True)
    first = start + 1
    try:
        for cells in reader:
            last = start + reader.line_num
            if sum(line.count('"') for line in lines[first - 1 : last]) % 2 and last > first:
                raise InputError(f"{path}, line {first}: a quotation mark is never closed.")
            yield first, [cell.strip() for cell in cells]
            first = last + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {first}: {error}.") from None


def _parse_date(text: str, dayfirst: bool = False, yearfirst: bool = False) -> date | None:
    if re.fullmatch(r"[34]\d{4}(\.0*)?", text):  # A spreadsheet's own count of days.
        return date(1899, 12, 30) + timedelta(days=int(float(text)))
    if re.match(r"\d{4}", text):
        dayfirst, yearfirst = False, True
    try:
        # Two defaults show whether the text leaves out its year, month or day.
        one, other = (
            date_parser.parse(
                text, default=default, ignoretz=True, dayfirst=dayfirst, yearfirst=yearfirst
            )
            for default in (datetime(2001, 1, 1), datetime(2004, 3, 3))
        )
    except (ValueError, OverflowError):
        return None
    # dateutil swaps day and month where the order asked for is impossible; here that is a misfit.
    parts = re.match(r"(\d\d?)[-/. ](\d\d?)[-/. ]\d", text)
    leading = one.year % 100 if yearfirst else one.day if dayfirst else one.month
    return one.date() if one == other and (not parts or int(parts[1]) == leading) else None
