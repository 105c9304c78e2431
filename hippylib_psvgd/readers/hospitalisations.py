"""The COVID Tracking Project's history of one state, or of all."""

from __future__ import annotations

import os
from dataclasses import dataclass
from datetime import date, timedelta
from pathlib import Path

import numpy as np

from ..common import Array, InputError
from . import codes
from .table_files import read_table
from .tables import MISSING, Table
from .text import quoted

_COLUMN = "hospitalizedCurrently"
_FIRST_ABOVE = 10  # Fewer people in hospital are too noisy to start a fit from.
_HALF_WEEK = 3  # Days on each side of a centred seven-day average.


@dataclass(frozen=True)
class Hospitalisations:
    """The number of people in hospital in one state, from `first_day` on."""

    state: str
    first_day: date
    counts: Array
    """Centred seven-day averages, one a day; the window narrows at the record's ends."""
    notes: tuple[str, ...] = ()
    """What was read, and what was left out."""
    daily: Array | None = None
    """The counts before averaging. A day with nobody in hospital has its average."""


def read_hospitalisations(
    path: str | os.PathLike[str], state: str | None = None, days: int = 96
) -> Hospitalisations:
    """Return `days` days from the first with more than ten people in hospital.

    Parameters
    ----------
    path
        A table with the columns `date`, `hospitalizedCurrently` and perhaps `state`.
    state
        A two-letter code; needed if the table has several.
    days
        At least 7.

    Returns
    -------
    Hospitalisations

    Examples
    --------
    >>> import tempfile
    >>> path = Path(tempfile.mkdtemp(), "history.csv")
    >>> rows = [f"2020-03-{day:02},NY,{4 * day}" for day in range(1, 15)]
    >>> _ = path.write_text("\\n".join(["date,state,hospitalizedCurrently", *rows]))
    >>> read = read_hospitalisations(path, days=7)
    >>> str(read.first_day), read.counts[:3].tolist()
    ('2020-03-03', [12.0, 16.0, 20.0])
    """
    check_days(days)
    whole = read_table(Path(path), [["date"], [_COLUMN]])
    both = zip(whole.texts("date"), whole.texts(_COLUMN), strict=True)
    remarks = [n for n, cells in enumerate(both) if not any(map(str.isdecimal, "".join(cells)))]
    whole = whole.without(dict.fromkeys(remarks, "no date and no count"))
    table, state = _one_state(whole, state)
    rows: dict[date, int] = {}
    texts = table.texts(_COLUMN)
    for row, day in enumerate(table.dates("date")):
        if texts[rows.setdefault(day, row)] != texts[row]:
            raise table.error(
                row, f"{day} is also on line {table.lines[rows[day]]}, with another count."
            )
    filled = [day for day in sorted(rows) if texts[rows[day]].casefold() not in MISSING]
    values = table.only([rows[day] for day in filled]).numbers([_COLUMN], counts=True)[:, 0]
    counts = dict(zip(filled, values, strict=True))
    first = next((day for day in filled if counts[day] > _FIRST_ABOVE), None)
    if first is None:
        raise InputError(f"{path}: no day has more than {_FIRST_ABOVE} in {_COLUMN}.")
    available = (filled[-1] - first).days + 1
    if available < days:
        raise InputError(
            f"{path} has {available} days from {first}, not {days}; ask for fewer days."
        )
    span = [first + timedelta(n) for n in range(min(days + _HALF_WEEK, available))]
    for day in span:
        if day not in rows:
            raise InputError(f"{path}: there is a gap; no row has the date {day}.")
        if day not in counts:
            raise table.error(rows[day], f"there is a gap; {_COLUMN} is empty on {day}.")
    daily = np.array([counts[day] for day in span])
    used = table.only([rows[day] for day in span])
    used.refuse_hidden()
    used.refuse_codes(table.index(_COLUMN), codes.stray_codes(daily), "give an estimate")
    reach = [min(n, _HALF_WEEK, len(span) - 1 - n) for n in range(days)]
    averages = np.array([daily[n - r : n + r + 1].mean() for n, r in enumerate(reach)])
    if not averages.all():
        day = span[int(np.argmin(averages))]
        raise table.error(
            rows[day], f"nobody is in hospital in the week of {day}; ask for fewer days."
        )
    columns = [table.index(name) for name in ("date", _COLUMN, "state") if table.has(name)]
    use = (
        f"{quoted(table.names[columns[1]])} from {first} to {span[-1]}. The other "
        f"{len(whole.rows) - len(span):,} rows are of other days or states"
    )
    notes = used.account(use, columns)
    daily = np.where(daily[:days] > 0, daily[:days], averages)
    return Hospitalisations(state, first, averages, notes, daily)


def check_days(days: int) -> None:
    """Refuse a record shorter than one average's week."""
    if days < 2 * _HALF_WEEK + 1:
        raise InputError(f"days must be at least {2 * _HALF_WEEK + 1}, not {days}.")


def _one_state(table: Table, state: str | None) -> tuple[Table, str]:
    if not table.has("state"):
        return table, (state or "").upper()
    states = [text.upper() for text in table.texts("state")]
    if "" in states:
        raise table.error(states.index(""), "the state is empty.")
    present = sorted(set(states))
    wanted = present[0] if state is None and len(present) == 1 else (state or "").upper()
    if wanted not in present:
        raise InputError(f"{table.path}: choose a state; it has {', '.join(map(quoted, present))}.")
    return table.only([row for row, each in enumerate(states) if each == wanted]), wanted
