"""The cells of an .xlsx workbook, as text that says what the user sees in them.

openpyxl's parser of sheets is used directly: its read-only sheets tell neither a formula with no
value from an empty cell, nor which rows are hidden, nor which digits are raised.
"""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from ..common import InputError
from .tables import StoredNumber, Uncalculated
from .text import LARGEST_FILE, plain, quoted

_SHIFTED = {
    "superscript": str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"),
    "subscript": str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"),
}
# In a number format: text in quotes or after a backslash; and padding, colours and conditions.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*\]')


@contextmanager
def _sound(path: Path) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, or a bad date, whose cell then says #VALUE!.
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:  # A damaged workbook raises errors of a dozen kinds.
        raise InputError(
            f"{path} is a spreadsheet or a zip archive, but no sound .xlsx workbook "
            f"({quoted(str(error))}). Save it as .xlsx or CSV."
        ) from None


def read_sheets(path: Path, data: bytes) -> list[Sheet]:
    """Return a workbook's sheets. Their cells are read when they are asked for."""
    import openpyxl

    with _sound(path):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
                raise ValueError("it unpacks to more than 1 GB")
            settings = b"".join(
                archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml")
            )
        never_calculated = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, rich_text=True)
        return [Sheet(path, sheet, never_calculated) for sheet in book.worksheets]


class Sheet:
    """One sheet. What is hidden in it is known once its rows have been read."""

    def __init__(self, path: Path, sheet: Any, never_calculated: bool) -> None:
        self.title: str = sheet.title
        self.visible: bool = sheet.sheet_state in ("visible", None)
        self.hidden_rows: set[int] = set()
        self.hidden_columns: set[int] = set()
        """From 0."""
        self._path, self._sheet, self._never_calculated = path, sheet, never_calculated

    def records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the number and the cells of each row that is not empty."""
        rows = self._rows()
        while True:
            with _sound(self._path):  # Not around the yield, where the caller's code runs.
                record = next(rows, None)
            if record is None:
                return
            yield record

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

        book, never_calculated = self._sheet.parent, self._never_calculated

        class Parser(WorkSheetParser):
            def parse_cell(self, element: Element) -> dict[str, Any]:
                cell = super().parse_cell(element)
                if (formula := element.find(FORMULA_TAG)) is not None:
                    no_value = cell["value"] is None and element.get("t") != "str"  # Else "".
                    # XlsxWriter stores 0 for every formula, and asks for them to be calculated.
                    if no_value or (never_calculated and not cell["value"]):
                        cell["value"] = Uncalculated(f"={formula.text or '...'}")
                return cell

        with self._sheet._get_source() as source:
            formats = book._date_formats, book._timedelta_formats
            parser = Parser(source, self._sheet._shared_strings, True, book.epoch, *formats, True)
            for number, cells in parser.parse():
                texts = {c["column"]: self._text(c) for c in cells if c["value"] is not None}
                if _is_hidden(parser.row_dimensions.pop(str(number), {})):
                    self.hidden_rows.add(number)
                if any(texts.values()):
                    yield number, [texts.get(n + 1, "") for n in range(max(texts))]
        for span in filter(_is_hidden, parser.column_dimensions.values()):
            self.hidden_columns.update(range(int(span["min"]) - 1, min(int(span["max"]), 2**14)))

    def _text(self, cell: dict[str, Any]) -> str:
        from openpyxl.cell.read_only import ReadOnlyCell

        value = cell["value"]
        if isinstance(value, Uncalculated):
            return value
        if type(value) in (int, float):
            return _number(value, ReadOnlyCell(self._sheet, **cell).number_format or "")
        runs = value if isinstance(value, list) else [value]
        return plain("".join(map(_run_text, runs))).strip()


def _is_hidden(attributes: dict[str, str]) -> bool:
    return attributes.get("hidden") in ("1", "true")


def _run_text(run: Any) -> str:
    from openpyxl.cell.rich_text import TextBlock

    shift = run.font.vertAlign if isinstance(run, TextBlock) and run.font else None
    return str(run).translate(_SHIFTED[shift]) if shift in _SHIFTED else str(run)


def _number(value: float, number_format: str) -> str:
    """Return a number with all its digits, and with the per cent sign or unit that it shows."""
    positive = number_format.partition(";")[0]
    if "%" in _LITERAL.sub("", positive):
        return f"{Decimal(repr(value)).scaleb(2):f}%"
    words = "".join(map("".join, _LITERAL.findall(positive))).strip("±() ")
    if "%" in words:
        return f"{Decimal(repr(value)):f}%"
    number = StoredNumber(value)
    if words:
        number.unit = words
    return number
