"""A table of text cells that reads numbers and dates, and says what it left out."""

from __future__ import annotations

import re
import warnings
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
from dateutil import parser as date_parser

from ..common import Array, InputError, remark
from . import codes
from .text import is_number, lines_text, listed, parse_number, plural, quoted

MISSING = frozenset(
    ("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "nd", "dry", "-", "--", ".")
)
"""What people and programs write where there is no value, in lower case."""

_UNIT = re.compile(r"\((.*?)\)|\[(.*?)\]|(?<=\w)[ _./]+(m|cm|mm|km|ft|masl)\.?$")


class LeftOutWarning(UserWarning):
    """Rows or columns of a file were not used; the message says which."""


class StoredNumber(str):
    """A workbook's cell that holds a number. It says nothing of the decimal mark in typed text."""

    unit = ""
    """The words that the cell's format shows beside the number."""


class Uncalculated(str):
    """A workbook's formula whose value is not stored."""


def key(name: str) -> str:
    """Reduce a column's name to what identifies it: no case, punctuation or unit.

    >>> key("Water_Level [m]"), key("head_ft")
    ('waterlevel', 'head')
    """
    return re.sub(r"[\W_]", "", _UNIT.sub("", name.casefold()))


@dataclass(frozen=True)
class Table:
    """The cells below a header. A column is given by its name or its index."""

    path: Path
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    """Each row's line in the file, from 1."""
    delimiter: str | None
    """None for a workbook."""
    header_line: int = 0
    units: tuple[str, ...] = ()
    """The row of units, if there was one."""
    left_out: tuple[tuple[int, str], ...] = ()
    """The line of each row that is not used, and why."""
    remarks: tuple[str, ...] = ()
    """What else the user should know of how the file was read."""
    hidden_lines: Container[int] = ()
    hidden_columns: Container[int] = ()

    def has(self, name: str) -> bool:
        return key(name) in map(key, self.names)

    def index(self, column: str | int) -> int:
        if isinstance(column, int):
            return column
        found = [i for i, name in enumerate(self.names) if key(name) == key(column)]
        if len(found) > 1:  # They may differ in their units alone.
            found = [i for i in found if self.names[i] == column != key(column)] or found
        if len(found) != 1:
            raise InputError(
                f"{self.path} has {len(found) or 'no'} columns named {quoted(column)}."
            )
        return found[0]

    def texts(self, column: str | int) -> list[str]:
        """Return a column's cells, all of which must have their values."""
        index = self.index(column)
        texts = [row[index] for row in self.rows]
        for row, text in enumerate(texts):
            if isinstance(text, Uncalculated):
                raise self.error(
                    row,
                    f"{quoted(self.names[index])} is the formula {quoted(text)}, with no stored "
                    "value. Open the workbook in a spreadsheet program, recalculate and save it.",
                )
        return texts

    def formats(self, column: int) -> dict[str, int]:
        """Return the units that a column's number formats show, each with its first line."""
        cells = zip((row[column] for row in self.rows[::-1]), self.lines[::-1], strict=True)
        return {cell.unit: n for cell, n in cells if isinstance(cell, StoredNumber) and cell.unit}

    def remark(self, text: str) -> Table:
        return replace(self, remarks=(*self.remarks, text))

    def only(self, rows: Sequence[int]) -> Table:
        return replace(self, rows=[self.rows[i] for i in rows], lines=[self.lines[i] for i in rows])

    def without(self, reasons: dict[int, str]) -> Table:
        """Leave out rows, each for its reason. Some must remain."""
        if len(reasons) == len(self.rows):
            raise self.error(0, f"this row has {reasons[0]}, and no row is left to use.")
        left_out = self.left_out + tuple((self.lines[row], why) for row, why in reasons.items())
        kept = [row for row in range(len(self.rows)) if row not in reasons]
        return replace(self.only(kept), left_out=left_out)

    def without_units(self, columns: Sequence[int]) -> Table:
        """Set aside a first row that has words in these columns, and no number in any."""
        first = self.rows[0]
        worded = any(first[column].casefold() not in MISSING for column in columns)
        has_values = any(is_number(cell) or isinstance(cell, Uncalculated) for cell in first)
        if len(self.rows) == 1 or not worded or has_values:
            return self
        return replace(self.without({0: "units"}), units=tuple(first))

    def without_missing(self, columns: Sequence[int]) -> Table:
        """Leave out the rows in which one of these columns is empty, or says NA or the like."""
        return self.without(
            {
                row: f"no {quoted(self.names[column])}"
                for row, cells in enumerate(self.rows)
                for column in columns
                if cells[column].casefold() in MISSING
            }
        )

    def no_data_codes(self, columns: Sequence[int], values: Array) -> dict[int, str]:
        """Return the rows where `values`, the numbers of `columns`, are -999 or the like."""
        return {
            int(row): f"the no-data code {numbers[row]:g} in {quoted(self.names[column])}"
            for column, numbers in zip(columns, values.T, strict=True)
            for row in np.flatnonzero(codes.usual_codes(numbers))
        }

    def refuse_codes(self, column: int, coded: Array, advice: str = "empty the cell") -> None:
        """Stop at the rows whose numbers may be values, and may stand for none."""
        if len(rows := np.flatnonzero(coded)):
            raise self.error(
                rows,
                f"{quoted(self.names[column])} is {quoted(self.rows[rows[0]][column])}, which "
                f"looks like a no-data code. {codes.WAYS_OUT.format(advice)}",
            )

    def refuse_hidden(self, optional: Iterable[int] = ()) -> None:
        """Stop if a row is hidden, or one of these columns: it may be meant to be left out."""
        if rows := [row for row, line in enumerate(self.lines) if line in self.hidden_lines]:
            raise self.error(
                rows,
                "hidden by a filter or by hand, or struck out. To use these rows, show them as "
                "the others are shown; to leave them out, delete them, or copy the others to a "
                "new file.",
            )
        if names := [quoted(self.names[i]) for i in optional if i in self.hidden_columns]:
            raise InputError(
                f"{self.path}: {listed(names)} would be used, but is hidden. To use a column, "
                "unhide it; to leave it out, delete it."
            )

    def error(self, rows: int | Sequence[int] | Array, cause: str) -> InputError:
        lines = [self.lines[row] for row in np.atleast_1d(rows)]
        return InputError(f"{self.path}, {lines_text(lines)}: {cause}")

    def account(self, use: str, columns: Iterable[int]) -> tuple[str, ...]:
        """Return lines that say what was used and what was not; warn of the rows left out.

        `use` says what the `columns` were taken for.
        """
        notes = [f"{self.path}: using {plural(len(self.rows), 'row')}; {use}."]
        used = set(columns)
        unused = [
            quoted(name) if name else f"number {i + 1}"
            for i, name in enumerate(self.names)
            if i not in used and (name or any(row[i] for row in self.rows))
        ]
        if unused:
            notes.append(f"{self.path}: columns not used: {listed(unused)}.")
        lines_by_reason: dict[str, list[int]] = {}
        for line, why in sorted(self.left_out):
            lines_by_reason.setdefault(why, []).append(line)
        for why, lines in lines_by_reason.items():
            count = plural(len(lines), "row")
            notes.append(f"{self.path}: left out {count} with {why}: {lines_text(lines)}.")
            if why != "units":
                warnings.warn(remark("left-out", notes[-1]), LeftOutWarning, stacklevel=3)
        return (*notes, *(f"{self.path}: {remark}" for remark in self.remarks))

    def numbers(self, columns: Sequence[str | int], counts: bool = False) -> Array:
        """Return (rows, columns). `counts` are whole, so 1,234 and 1.234 are both thousands."""
        indices = [self.index(column) for column in columns]
        point, comma = np.empty((2, len(self.rows), len(indices)))
        for n, index in enumerate(indices):
            self._check_one_unit(index)
            both = np.array([_readings(text, counts) for text in self.texts(index)], dtype=float)
            point[:, n], comma[:, n] = both.reshape(-1, 2).T

        # Cells that read only one way tell the decimal mark of those that read both ways.
        only_point = np.isnan(comma) & ~np.isnan(point)
        only_comma = np.isnan(point) & ~np.isnan(comma)
        needs_point, needs_comma = only_point.any(), only_comma.any()
        point_in_column = only_point.any(axis=0)
        for row, n in np.argwhere(np.isnan(point) & np.isnan(comma))[:1]:
            kind = "a whole number" if counts else "a finite number"
            raise self._cell_error(row, indices[n], f"not {kind}.")
        for row, n in np.argwhere(only_comma & needs_point)[:1]:
            raise self._cell_error(row, indices[n], "but other numbers have a decimal point.")
        if needs_comma:
            return comma
        for row, n in np.argwhere(~only_point & (point != comma)):
            has_comma = "," in self.rows[row][indices[n]]
            if self.delimiter is None:  # Its columns may have been pasted from different places.
                known = point_in_column[n] if has_comma else needs_point
                advice = "It is text; store it as a number."
            else:
                known = needs_point or not (has_comma or self.delimiter == ";")
                advice = (
                    "Save the file without marks between thousands, with commas between columns."
                )
            if not known:
                either = f"{point[row, n]:g} or {comma[row, n]:g}"
                raise self._cell_error(row, indices[n], f"which may be {either}. {advice}")
        return point

    def _cell_error(self, row: int, column: int, cause: str) -> InputError:
        text, name = self.rows[row][column], quoted(self.names[column])
        return self.error(
            row, f"{name} is {quoted(text)}, {cause}" if text else f"{name} is empty."
        )

    def _check_one_unit(self, column: int) -> None:
        if len(shown := sorted((line, unit) for unit, line in self.formats(column).items())) > 1:
            (_, one), (line, other) = shown[:2]
            cause = f"in {quoted(other)}; others are in {quoted(one)}."
            raise self._cell_error(self.lines.index(line), column, cause)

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


def _readings(text: str, counts: bool) -> tuple[float | None, float | None]:
    """Return a cell's number with a decimal point, and with a decimal comma."""
    point = parse_number(text)
    both = point, point if isinstance(text, StoredNumber) else parse_number(text, ",")
    if counts:
        whole = max((v for v in both if v is not None and v >= 0 and v == int(v)), default=None)
        return whole, whole
    return both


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
