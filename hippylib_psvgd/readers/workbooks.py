"""The cells of an .xlsx workbook, as text that says what the user sees in them."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

from ..common import InputError
from .tables import StoredNumber, Uncalculated
from .text import plain, quoted

_LARGEST_UNPACKED = 2**28  # openpyxl takes about ten times as much memory.
_SHIFTED = {
    "superscript": str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹"),
    "subscript": str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"),
}
# In a number format: text in quotes or after a backslash; and padding, colours and conditions.
_LITERAL = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^]]*\]')


@dataclass
class Sheet:
    title: str
    visible: bool
    records: list[tuple[int, list[str]]] = field(default_factory=list)
    """The number and the cells of each row that is not empty."""
    hidden_rows: set[int] = field(default_factory=set)
    """By a filter or by hand; or a number in them is struck out."""
    hidden_columns: set[int] = field(default_factory=set)
    """From 0."""


def read_sheets(path: Path, data: bytes) -> list[Sheet]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            # They are about styles and extensions, or a bad date, whose cell then says #VALUE!.
            warnings.simplefilter("ignore")
            if sum(member.file_size for member in archive.infolist()) > _LARGEST_UNPACKED:
                raise InputError(f"{path} unpacks to more than 256 MB. Save the table as CSV.")
            # openpyxl reports this setting as true where it is absent.
            settings = (archive.read(n) for n in archive.namelist() if n.endswith("workbook.xml"))
            stale = any(re.search(rb'fullCalcOnLoad="(1|true)"', each) for each in settings)
            # One reading has the formulas, and the other their values and what is hidden.
            typed = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            shown = openpyxl.load_workbook(io.BytesIO(data), data_only=True, rich_text=True)
            return [_sheet(each, typed[each.title], stale) for each in shown.worksheets]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged workbook raises errors of a dozen kinds.
        raise InputError(
            f"{path} is a spreadsheet or a zip archive, but no sound .xlsx workbook "
            f"({quoted(str(error))}). Save it as .xlsx or CSV."
        ) from None


def _sheet(shown: Any, typed: Any, stale: bool) -> Sheet:
    sheet = Sheet(shown.title, shown.sheet_state in ("visible", None))
    typed.reset_dimensions()  # Some programs state wrong ones.
    for number, row in enumerate(typed.iter_rows(), 1):
        cells = {shown.cell(number, c.column): c for c in row if c.value is not None}
        texts = {cell.column: _text(cell, source, stale) for cell, source in cells.items()}
        if any(texts.values()):
            sheet.records.append((number, [texts.get(n + 1, "") for n in range(max(texts))]))
            struck = [cell.font.strike for cell in cells if cell.data_type == "n"]
            size = shown.row_dimensions[number]
            if size.hidden or (size.height is not None and size.height < 1) or any(struck):
                sheet.hidden_rows.add(number)
    for span in shown.column_dimensions.values():
        if span.hidden:
            sheet.hidden_columns.update(range(span.min - 1, min(span.max, 2**14)))
    return sheet


def _text(cell: Any, source: Any, stale: bool) -> str:
    value = cell.value
    no_value = value is None and cell.data_type != "str"  # Else the value is "".
    # XlsxWriter stores 0 for every formula, and asks for them to be calculated.
    if source.data_type == "f" and (no_value or (stale and not value)):
        return Uncalculated(getattr(source.value, "text", source.value))
    if type(value) in (int, float):
        return _number(value, cell.number_format or "")
    runs = value if isinstance(value, list) else [] if value is None else [value]
    return plain("".join(map(_run_text, runs))).strip()


def _run_text(run: Any) -> str:
    shift = getattr(getattr(run, "font", None), "vertAlign", None)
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
