"""Tables of points: observations with their noise, and pumping wells with their rates."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common import Array, InputError
from . import codes
from .table_files import read_table
from .tables import MISSING, Table, key
from .text import listed, parse_number, point_text, quoted
from .units import Stated, stated_lengths

MOST_OBSERVATIONS = 100_000
_MOST_ROWS = 3 * MOST_OBSERVATIONS  # Some may have no value.
_SPREADS = "noise std sd sigma stdev stddev standarddeviation error err uncertainty stderr"
_VALUES = "value head hydraulichead waterlevel groundwaterlevel observed observedhead measured"
_STARTS_AS_NUMBER = re.compile(r"[±<~+/ -]*[.,]?\d")
SPELLINGS = {
    role: spellings.split()
    for role, spellings in {
        "x": "x easting east xcoord xcoordinate utmx xutm utme utmeasting",
        "y": "y northing north ycoord ycoordinate utmy yutm utmn utmnorthing",
        "z": "z zcoord zcoordinate",
        "t": "t time",
        "value": _VALUES,
        "rate": "rate pumping pumpingrate extraction abstraction discharge",
        "noise": _SPREADS,
        "weight": "weight weights obsweight observationweight headweight",
        "name": "name well wellname wellid id station site borehole piezometer label",
    }.items()
}
"""The names under which each column is found. The first wins; two of the others are ambiguous."""
SPELLINGS["noise"] += [
    name
    for spread in SPELLINGS["noise"]
    for other in ("noise", "value", "head", "obs", "measurement")
    for name in (other + spread, spread + other)
]


@dataclass(frozen=True)
class Observations:
    """The rows of a table that have a value."""

    points: Array
    values: Array
    noise: Array | None
    """Each value's standard deviation, if the file gives them."""
    names: list[str]
    """Each point's name, or nothing."""
    rounding: Array
    """How far each point may have moved when its coordinates were rounded to be written."""
    table: Table
    value_column: int
    notes: tuple[str, ...]
    """What was read, and what was left out."""
    lengths: list[Stated]
    """The unit of length, wherever the table states it."""
    weighted: bool
    """Whether `noise` is 1 / weight, and so may be right only up to a factor."""


def read_observations(
    path: str | os.PathLike[str],
    axes: Sequence[str] = "xy",
    columns: Mapping[str, str] | None = None,
    find_noise: bool = True,
) -> Observations:
    """Read point observations from a text table or an .xlsx workbook.

    Rows with no value, a code such as -999, or a weight of 0 are left out with a `LeftOutWarning`.
    Without a noise column, the noise is 1 / weight, as in PEST, unless all weights are 0 or 1.

    Parameters
    ----------
    path
        The table: coordinates, a value, and perhaps a noise level, a weight and a name.
    axes
        The coordinates: "xy", "xyz" or "t".
    columns
        The table's own name, or number from 1, for any of the axes, "value", "noise", "weight"
        and "name". The others are found by their `SPELLINGS`.
    find_noise
        False takes noise only from a column that is called "noise", or is named in `columns`.

    Returns
    -------
    Observations

    Examples
    --------
    >>> import tempfile
    >>> path = Path(tempfile.mkdtemp(), "wells.csv")
    >>> _ = path.write_text("well;Easting;Northing;WL (m);sd\\n#1;250;400;12,5;0,02\\n")
    >>> read = read_observations(path, columns={"value": "WL"})
    >>> read.names, read.points.tolist(), read.values.tolist(), read.noise.tolist()
    (['#1'], [[250.0, 400.0]], [12.5], [0.02])
    """
    spellings = SPELLINGS if find_noise else SPELLINGS | {"noise": ["noise"]}
    roles = {role: spellings[role] for role in (*axes, "value", "noise", "weight", "name")}
    return _read_points(Path(path), axes, "value", roles, dict(columns or {}), find_noise)


def read_pumping(
    path: str | os.PathLike[str],
    axes: Sequence[str] = "xy",
    columns: Mapping[str, str] | None = None,
) -> Observations:
    """Read pumping wells as `read_observations` reads observations; the values are a "rate".

    Each pump has one row, and a rate: to leave one out would change the flow everywhere.
    """
    roles = {role: SPELLINGS[role] for role in (*axes, "rate", "name")}
    pumps = _read_points(Path(path), axes, "rate", roles, dict(columns or {}))
    if rows := first_repeated([name.casefold() for name in pumps.names]):
        which, advice = f"named {quoted(pumps.names[rows[0]])}", "give each a name of its own"
    elif rows := first_repeated([*map(tuple, pumps.points)]):
        which, advice = f"at {point_text(pumps.points[rows[0]])}", "put their sum in one row"
    else:
        return pumps
    raise pumps.table.error(
        rows,
        f"the pump {which} is repeated. If the rows are of different times, keep one, with the "
        f"rate of the time when the heads were measured; if they pump at the same time, {advice}.",
    )


def first_repeated(items: Sequence[Hashable]) -> list[int]:
    """Return the places of the first item that comes more than once, and is not empty."""
    places: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(item, []).append(place)
    return next((each for item, each in places.items() if item and len(each) > 1), [])


def _read_points(
    path: Path,
    axes: Sequence[str],
    quantity: str,
    roles: dict[str, list[str]],
    given: dict[str, str],
    find_noise: bool = False,
) -> Observations:
    if unknown := sorted(given.keys() - roles.keys()):
        raise InputError(f"{path}: {quoted(unknown[0])} is none of the columns {listed([*roles])}.")
    needed = [*axes, quantity]
    table = _read(path, needed, roles, given)
    if table.names == [str(n + 1) for n in range(len(table.names))] and not given:
        if len(table.names) != len(needed):
            raise InputError(
                f"{path} has no header, and {len(table.names)} columns for {', '.join(needed)}. "
                f"Add a header, or number the columns: {_advice(needed, numbered=True)}."
            )
        given = dict(zip(needed, table.names, strict=True))
    found = _find_columns(table, needed, roles, given)

    measured = {role: n for role, n in found.items() if role not in ("weight", "name")}
    table = table.without_units([*measured.values()])
    place_and_value = [found[role] for role in needed]
    if "weight" in found and all(t.casefold() in MISSING for t in table.texts(found["weight"])):
        del found["weight"]
    if quantity == "value":
        table = _with_values(table, place_and_value, found.get("weight"))
    else:  # Such a row is a remark, and no pump.
        blank = (
            n for n, row in enumerate(table.rows) if not any(row[i] for i in place_and_value[1:])
        )
        table = table.without(dict.fromkeys(blank, "no place and no rate"))
    table.refuse_hidden(found[role] for role in ("noise", "weight") if role in found.keys() - given)
    lengths = stated_lengths(table, {role: n for role, n in measured.items() if role != "t"})
    if quantity == "rate":
        _check_rates(table, place_and_value)

    numbers = table.numbers(place_and_value + ([found["noise"]] if "noise" in found else []))
    noise, weighted = numbers[:, -1] if "noise" in found else None, False
    if noise is not None:
        for row in np.flatnonzero(noise <= 0):
            cause = f"the noise is {noise[row]:g}; a standard deviation must be positive."
            raise table.error(row, cause)
        table.refuse_codes(found["noise"], codes.stray_codes(noise), "give one, or delete the row")
    if "weight" in found:
        weights = table.numbers([*place_and_value, found["weight"]])[:, -1]
        for row in np.flatnonzero(weights < 0):
            raise table.error(row, f"the weight is {weights[row]:g}; it must be 0 or more.")
        remark = "the weights only switch rows off, where they are 0; they do not set the noise."
        if weighted := noise is None and find_noise and bool(np.any(weights != 1)):
            noise, remark = 1 / weights, "the noise goes as 1 / weight, as in PEST."
        table = table.remark(remark)

    names = table.texts(found["name"]) if "name" in found else [""] * len(table.rows)
    last_places = [[_last_place(text) for text in table.texts(found[axis])] for axis in axes]
    # Trailing zeros are often dropped, so the finest coordinate speaks for the point.
    rounding = np.min(last_places, axis=0) / 2 * np.sqrt(len(axes))
    use = ", ".join(f"{role} from {quoted(table.names[i])}" for role, i in found.items())
    notes = table.account(use, found.values())
    points, values = numbers[:, : len(axes)], numbers[:, len(axes)]
    column = found[quantity]
    return Observations(
        points, values, noise, names, rounding, table, column, notes, lengths, weighted
    )


def _read(
    path: Path, needed: list[str], roles: dict[str, list[str]], given: dict[str, str]
) -> Table:
    numbered = all(given.get(role, "").isdecimal() for role in needed)
    if not numbered and any(name.isdecimal() for name in given.values()):
        raise InputError(f"{path}: give numbers for all of {', '.join(needed)}, or for none.")
    required = [[given[role]] if role in given else roles[role] for role in needed]
    advice = f" Or say which columns they are: {_advice(needed)}."
    if numbered:
        advice = " Columns go by their numbers only in a file of numbers alone."
    return read_table(path, required, numbered or not given, advice, _MOST_ROWS)


def _advice(needed: list[str], numbered: bool = False) -> str:
    pairs = [f"{role}={n if numbered else 'NAME'}" for n, role in enumerate(needed, 1)]
    return f"--{'pumping-' * ('rate' in needed)}columns {','.join(pairs)}"


def _find_columns(
    table: Table, needed: list[str], roles: dict[str, list[str]], given: dict[str, str]
) -> dict[str, int]:
    found = {role: table.index(name) for role, name in given.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{table.path}: one column is named for two purposes.")
    for role, spellings in roles.items():
        free = [i for i in range(len(table.names)) if i not in found.values()]
        fitting = [i for i in free if key(table.names[i]) in spellings]
        exact = [i for i in fitting if key(table.names[i]) == role]
        if role == "noise" and not exact:  # A column "error" may hold remarks.
            fitting = [i for i in fitting if any(map(_STARTS_AS_NUMBER.match, table.texts(i)))]
        plain = [i for i in exact if table.names[i].casefold() == role]  # "x" beside "x_km"
        fitting = plain or exact or fitting
        if role in found or not (fitting or role in needed):
            continue
        if len(fitting) != 1 and role != "name":
            names = " and ".join(quoted(table.names[i]) for i in fitting)
            raise InputError(
                f"{table.path} has {len(fitting) or 'no'} columns named {quoted(role)} or the like"
                f"{': ' * bool(names)}{names}. Choose one with {_advice([role])}."
            )
        found[role] = min(fitting, key=lambda i: spellings.index(key(table.names[i])))
    return {role: found[role] for role in roles if role in found}


def _with_values(table: Table, place_and_value: list[int], weight: int | None) -> Table:
    """Leave out the rows that have no value, or are switched off whatever else they hold."""
    table = table.without_missing(place_and_value[-1:])
    if weight is not None:
        texts = enumerate(table.texts(weight))
        zero = [n for n, text in texts if 0 in (parse_number(text), parse_number(text, ","))]
        table = table.without(dict.fromkeys(zero, "a weight of 0"))
    values = table.numbers(place_and_value)[:, -1:]
    return table.without(table.no_data_codes(place_and_value[-1:], values))


def _check_rates(table: Table, place_and_rate: list[int]) -> None:
    column, advice = place_and_rate[-1], "write the rate, or 0 for an idle pump"
    if rows := [n for n, text in enumerate(table.texts(column)) if text.casefold() in MISSING]:
        raise table.error(rows, f"the pump has no rate, and the flow depends on it: {advice}.")
    table.refuse_codes(column, codes.like_codes(table.numbers(place_and_rate)[:, -1]), advice)


def _last_place(text: str) -> float:
    """Return the worth of a number's last digit: 0.01 for "3.25"."""
    mantissa, _, exponent = text.lower().partition("e")
    decimals = re.search(r"[.,](\d*)$", mantissa)
    return float(f"1e{int(exponent or 0) - (len(decimals[1]) if decimals else 0)}")
