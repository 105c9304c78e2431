"""Find the table in a text file or a workbook: its delimiter, its header and its rows.

The `csv` module splits the lines and openpyxl reads workbooks. pandas is not used for the rest: it
must be told the delimiter, the decimal mark and the header's line, and it forgets the line numbers
that every message here gives.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, takewhile
from pathlib import Path

from ..common import InputError
from .tables import Table, key
from .text import decoded, is_number, listed, quoted, read_bytes
from .workbooks import Sheet, read_sheets

Required = Sequence[Sequence[str]]
"""The columns that a header must have, each as the names that it may go by."""

_Record = tuple[int, list[str]]
"""A line's number, and its cells."""

_DELIMITERS = (",", ";", "\t", "|")
_TOTALS = ("total", "totals", "grandtotal", "sum", "mean", "average")
_HEADER_WITHIN = 100  # Lines; titles and loggers' preambles are shorter.
MOST_ROWS = 2_000_000
MOST_CELLS = 20_000_000  # As text, each takes about 70 bytes.


def read_table(
    path: Path,
    required: Required,
    headless: bool = False,
    advice: str = "",
    most_rows: int = MOST_ROWS,
) -> Table:
    """Read the table whose header has the `required` columns; what stands above it is skipped.

    With `headless`, a file of numbers alone is a table too, whose columns are named "1", "2", ...
    `advice` ends the message if no header is found.
    """
    search, data = _HeaderSearch(required), read_bytes(path)
    too_long = InputError(f"{path} has more than {most_rows:,} rows, the most that are read.")
    if data.startswith(b"PK\x03\x04"):
        table = _from_workbook(path, read_sheets(path, data), search)
    else:
        # Count the lines with a digit first: split into cells, text takes 20 times the memory.
        if next(islice(re.finditer(rb"\d[^\r\n]*", data), most_rows + 1, None), None):
            raise too_long
        text, encoding = decoded(path, data)
        table = _from_text(path, text.split("\n"), search, headless)
        if table and not (text.isascii() or encoding.lower().startswith("utf")):
            table = table.remark(f"read as {encoding}. If names come out wrong, save it as UTF-8.")
    if table is None:
        raise InputError(
            f"{path}, line {search.nearest_line}: no column is named "
            f"{' or '.join(map(quoted, search.missing))}. The header must name "
            f"{', '.join(names[0] for names in required)}.{advice}"
        )
    if len(table.rows) > most_rows:
        raise too_long
    return table


class _HeaderSearch:
    """Tests lines for the required columns, and remembers the one that came nearest."""

    def __init__(self, required: Required) -> None:
        self.required, self.nearest_line = required, 1
        self.missing = [names[0] for names in required]

    def accepts(self, line: int, cells: list[str]) -> bool:
        present = set(map(key, cells))
        missing = [names[0] for names in self.required if present.isdisjoint(map(key, names))]
        if missing and len(missing) < len(self.missing):
            self.nearest_line, self.missing = line, missing
        return not missing and sum(map(bool, cells)) > 1


def _from_text(path: Path, lines: list[str], search: _HeaderSearch, headless: bool) -> Table | None:
    if headless and (table := _numbers_alone(path, lines, search)):
        return table
    for delimiters in (_DELIMITERS, " "):  # Spaces last: they also split the words of a title.
        for number, line in enumerate(lines[:_HEADER_WITHIN], 1):
            for delimiter in delimiters:
                names = _split(line, delimiter)
                if delimiter == " ":
                    names = _spaced_names(names)
                if search.accepts(number, names):
                    return _below_header(path, lines, (number, names), delimiter, search.required)
    return None


def _spaced_names(words: list[str]) -> list[str]:
    """Drop the "#" that numpy.savetxt puts first, and join each unit in brackets to its name."""
    names: list[str] = []
    for word in words[words[:1] == ["#"] :]:
        if names and word.startswith(("(", "[")):
            names[-1] += " " + word
        else:
            names.append(word)
    return names


def _numbers_alone(path: Path, lines: list[str], search: _HeaderSearch) -> Table | None:
    """Return the table of a file that has no header, as numpy.savetxt writes by default."""
    start = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("", "#")), 0)
    for delimiter in (";", "\t", "|", " ", ","):  # Commas last: they may be decimal marks.
        cells = _split(lines[start], delimiter)
        if len(cells) > 1 and all(map(is_number, cells)):
            break
    else:
        return None
    # A comment may be the header; or one that is not understood, and then the order is unknown.
    positions = all(names[0].isdecimal() for names in search.required)
    if any(map(str.strip, lines[:start])) and not positions:
        return None
    names = [str(n + 1) for n in range(len(cells))]
    records = _filled(path, _records(path, lines, start, delimiter))
    table = _table(path, (start, names), records, delimiter, ())
    return table.remark("there is no header, so the columns go by their numbers.")


def _below_header(
    path: Path, lines: list[str], header: _Record, delimiter: str, required: Required
) -> Table:
    start, names = header
    first = next((line for line in lines[start:] if line.strip()[:1] not in ("", "#")), "")
    if delimiter == " " and first and len(_split(first, " ")) < len(names):
        # numpy.savetxt writes its header as it is given, whatever the delimiter.
        fitting = (each for each in _DELIMITERS if len(_split(first, each)) == len(names))
        delimiter = next(fitting, " ")
    records = _filled(path, _records(path, lines, start, delimiter))
    if records and _has_row_names(records, lines, len(names), delimiter):
        names = ["", *names]
    table = _table(path, (start, names), records, delimiter, required)
    last_line, last_cells = records[-1]
    ends_early = last_line == len(lines) == table.lines[-1]
    if ends_early and not _keys(required).isdisjoint(map(key, names[len(last_cells) :])):
        raise table.error(-1, "the file ends in the middle of this row. Is it cut short?")
    return table


def _filled(path: Path, records: Iterable[_Record]) -> list[_Record]:
    """Collect the records that are not empty, and stop as soon as they are too many."""
    filled, n_cells = [], 0
    for record in records:
        if any(record[1]):
            filled.append(record)
            n_cells += len(record[1])
        if n_cells > MOST_CELLS:
            raise InputError(f"{path} has more than {MOST_CELLS:,} cells, the most that are read.")
    return filled


def _has_row_names(records: list[_Record], lines: list[str], width: int, delimiter: str) -> bool:
    """Say whether each row starts with a name that the header has no place for, as in R's files.

    Decimal commas also make rows too long, so the names must be in quotes or count the rows.
    """
    if any(len(cells) != width + 1 for _, cells in records) or not any(c[-1] for _, c in records):
        return False
    first = [cells[0] for _, cells in records]
    if all(lines[line - 1].lstrip().startswith('"') for line, _ in records):
        return len(set(first)) == len(first) and (delimiter != "," or "".join(first).isdecimal())
    return delimiter != "," and len(first) > 1 and first == [str(n + 1) for n in range(len(first))]


def _table(
    path: Path, header: _Record, records: list[_Record], delimiter: str | None, required: Required
) -> Table:
    start, names = header
    keys, width = list(map(key, names)), len(names)
    first_is_name = bool(required) and keys[0] not in _keys(required)
    rows, lines, commented, hashed = [], [], [], []
    for line, cells in records:
        repeats_header = required and all(
            key(cell) == name for cell, name in zip(cells + [""] * width, keys, strict=False)
        )
        if repeats_header and any(
            a.casefold().split() != b.casefold().split() for a, b in zip(cells, names, strict=False)
        ):
            raise InputError(
                f"{path}, line {line}: the header of line {start} comes again, but with other "
                "units or spelling. Convert the rows below it to the first one's units, and "
                "delete it."
            )
        if repeats_header:
            continue
        if cells[0].startswith("#"):
            holds_data = any(is_number(cells[i]) for i in range(1, len(cells)))
            if not holds_data:
                continue
            if not (first_is_name and _is_name(cells[0])):
                commented.append((line, "a # in front"))
                continue
            hashed.append(quoted(cells[0]))
        if any(cells[width:]):
            raise InputError(
                f"{path}, line {line}: {len(cells)} fields, where the header has {width}. "
                "Decimal commas need semicolons between the columns."
            )
        if delimiter == " " and len(cells) < width:
            raise InputError(f"{path}, line {line}: a field is missing.")
        rows.append((cells + [""] * width)[:width])
        lines.append(line)
    if not rows:
        raise InputError(f"{path} has a header, on line {start}, but no rows.")
    table = Table(path, names, rows, lines, delimiter, start, left_out=tuple(commented))
    if hashed:
        table = table.remark(f"read as names, not as comments: {listed(hashed)}.")
    return _without_totals(table)


def _without_totals(table: Table) -> Table:
    """Leave out last rows that sum up the others; a class called "average" would occur above."""
    while len(table.rows) > 1:
        column, word = next((i, key(cell)) for i, cell in enumerate(table.rows[-1]) if cell)
        if word not in _TOTALS or list(map(key, table.texts(column))).count(word) > 1:
            break
        table = table.without({len(table.rows) - 1: "totals"})
    return table


def _is_name(cell: str) -> bool:
    """Tell a name that starts with "#", such as "#1", from the start of a row commented out."""
    commented_number = re.fullmatch(r"#\s*[+-]?\d*[.,]\d+([eE][+-]?\d+)?", cell)
    return not commented_number and bool(re.match(r"#(\S|\s*\d+$)", cell))


def _keys(required: Required) -> set[str]:
    return {key(name) for spellings in required for name in spellings}


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(_records(Path(), [line], 0, delimiter), (0, []))[1]
    except InputError:
        return []


def _records(path: Path, lines: list[str], start: int, delimiter: str) -> Iterator[_Record]:
    body = (line.strip().replace("\t", " ") if delimiter == " " else line for line in lines[start:])
    reader = csv.reader((line + "\n" for line in body), delimiter=delimiter, skipinitialspace=True)
    first = start + 1
    try:
        for cells in reader:
            last = start + reader.line_num
            if last > first and sum(line.count('"') for line in lines[first - 1 : last]) % 2:
                raise InputError(f"{path}, line {first}: a quotation mark is never closed.")
            yield first, [cell.strip() for cell in cells]
            first = last + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {first}: {error}.") from None


def _from_workbook(path: Path, sheets: list[Sheet], search: _HeaderSearch) -> Table | None:
    """Return the table on the one visible sheet that has one. Its lines are the sheet's rows."""
    found = []
    for sheet in sheets:
        top = takewhile(lambda record: record[0] <= _HEADER_WITHIN, sheet.records)
        if header := next((record for record in top if search.accepts(*record)), None):
            found.append((sheet, header))
    if not found:
        return None
    visible = [(sheet, header) for sheet, header in found if sheet.visible]
    if not visible:
        raise InputError(
            f"{path}: only the hidden sheet {quoted(found[0][0].title)} has the columns that are "
            "needed. Unhide it, or name the columns of a visible sheet."
        )
    if len(visible) > 1:
        raise InputError(
            f"{path}: the sheets {listed([quoted(sheet.title) for sheet, _ in visible])} each have "
            "such a table. Hide or delete all but one, or copy their rows to one sheet."
        )
    ((sheet, (line, names)),) = visible
    # Cells to the right of the header are notes, in columns with no name; alone, no row.
    below = (r for r in sheet.records if r[0] > line and any(r[1][: len(names)]))
    body = _filled(path, below)
    names = names + [""] * (max((len(cells) for _, cells in body), default=0) - len(names))
    table = _table(path, (line, names), body, None, search.required)
    others = [quoted(s.title) + " (hidden)" * (not s.visible) for s in sheets if s is not sheet]
    if others:
        table = table.remark(f"read the sheet {quoted(sheet.title)}, and not {listed(others)}.")
    return replace(table, hidden_lines=sheet.hidden_rows, hidden_columns=sheet.hidden_columns)
