"""Tables of points: observations with their noise, and pumping wells with their rates."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..common import Array, InputError
from .table_files import TooManyRowsError, read_table
from .tables import MISSING, Table, key
from .text import listed, parse_number, quoted

MOST_OBSERVATIONS = 100_000
_MOST_ROWS = 3 * MOST_OBSERVATIONS  # Some may have no value.
_SPREADS = "noise std sd sigma stdev stddev standarddeviation error err uncertainty stderr"
_VALUES = "value head hydraulichead waterlevel groundwaterlevel observed observedhead measured"
_STARTS_AS_NUMBER = re.compile(r"[±<~+/ -]*[.,]?\d")
_AS_IN_PEST = (
    "the noise is taken as 1 / weight, as in PEST. If the weights are 1 / variance or only "
    "relative, give a noise column."
)
_LENGTH = re.compile(r"^(mm|cm|km|ft|m)")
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
    notes: tuple[str, ...]
    """What was read, and what was left out."""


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
    """Read pumping wells as `read_observations` reads observations; the values are a "rate"."""
    roles = {role: SPELLINGS[role] for role in (*axes, "rate", "name")}
    return _read_points(Path(path), axes, "rate", roles, dict(columns or {}))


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
    try:
        table = _read(path, needed, roles, given)
    except TooManyRowsError as error:
        raise InputError(f"{error} A run takes up to {MOST_OBSERVATIONS:,} points.") from None
    if table.names == [str(n + 1) for n in range(len(table.names))] and not given:
        if len(table.names) != len(needed):
            raise InputError(
                f"{path} has no header, and {len(table.names)} columns for {', '.join(needed)}. "
                f"Add a header, or number the columns: {_advice(needed, numbered=True)}."
            )
        given = dict(zip(needed, table.names, strict=True))
    found = _find_columns(table, needed, roles, given)

    table = table.without_units([found[role] for role in needed])
    table = table.without_missing([found[quantity]])
    if "weight" in found and all(t.casefold() in MISSING for t in table.texts(found["weight"])):
        del found["weight"]
    if "weight" in found:
        table = _without_zero_weights(table, found["weight"])
    place_and_value = [found[role] for role in needed]
    values = table.numbers(place_and_value)[:, -1:]
    # A rate of 9999 is a rate, and leaving a pump out would change the flow everywhere.
    if quantity == "value":
        table = table.without(table.no_data_codes([found[quantity]], values))
    numbers = table.numbers(place_and_value + ([found["noise"]] if "noise" in found else []))
    noise = numbers[:, -1] if "noise" in found else None
    if noise is not None:
        _check_noise(table, noise, found["noise"], found[quantity])
    if "weight" in found:
        weights = table.numbers([*place_and_value, found["weight"]])[:, -1]
        for row in np.flatnonzero(weights < 0):
            raise table.error(row, f"the weight is {weights[row]:g}; it must be 0 or more.")
        if noise is None and find_noise and np.any(weights != 1):
            noise, remark = 1 / weights, _AS_IN_PEST
        else:
            remark = (
                "the weights only switch rows off, where they are 0; they do not set the noise."
            )
        table = replace(table, remarks=(*table.remarks, remark))

    names = table.texts(found["name"]) if "name" in found else [""] * len(table.rows)
    last_places = [[_last_place(text) for text in table.texts(found[axis])] for axis in axes]
    # Trailing zeros are often dropped, so the finest coordinate speaks for the point.
    rounding = np.min(last_places, axis=0) / 2 * np.sqrt(len(axes))
    use = ", ".join(f"{role} from {quoted(table.names[i])}" for role, i in found.items())
    notes = table.account(use, found.values())
    points, values = numbers[:, : len(axes)], numbers[:, len(axes)]
    return Observations(points, values, noise, names, rounding, table, notes)


def _read(
    path: Path, needed: list[str], roles: dict[str, list[str]], given: dict[str, str]
) -> Table:
    advice = f" Or say which columns they are: {_advice(needed)}."
    if not all(given.get(role, "").isdecimal() for role in needed):
        if any(name.isdecimal() for name in given.values()):
            raise InputError(f"{path}: give numbers for all of {', '.join(needed)}, or for none.")
        required = [[given[role]] if role in given else roles[role] for role in needed]
        return read_table(path, required, not given, advice, _MOST_ROWS)
    advice = " Columns go by their numbers only in a file of numbers alone."
    return read_table(path, [[given[role]] for role in needed], True, advice, _MOST_ROWS)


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
        plain = [i for i in exact if not table.unit(i)]  # "x" beside "x_km"
        fitting = plain or exact or fitting
        if role in found or not (fitting or role in needed):
            continue
        if len(fitting) != 1 and role != "name":
            names = " and ".join(quoted(table.names[i]) for i in fitting)
            raise InputError(
                f"{table.path} has {len(fitting) or 'no'} columns named {quoted(role)} or the like"
                f"{': ' * bool(names)}{names}. Choose one with {_advice([role])}."
            )
        found[role] = fitting[0]
    return {role: found[role] for role in roles if role in found}


def _without_zero_weights(table: Table, column: int) -> Table:
    """Leave out the rows that are switched off, whatever else they hold."""
    texts = table.texts(column)
    zero = [n for n, text in enumerate(texts) if 0 in (parse_number(text), parse_number(text, ","))]
    return table.without(dict.fromkeys(zero, "a weight of 0"))


def _check_noise(table: Table, noise: Array, column: int, value_column: int) -> None:
    for row in np.flatnonzero(noise <= 0):
        raise table.error(
            row, f"the noise is {noise[row]:g}; a standard deviation must be positive."
        )
    unit, value_unit = table.unit(column), table.unit(value_column)
    lengths = {*_LENGTH.findall(unit), *_LENGTH.findall(value_unit)}
    if "%" in unit + table.names[column] or len(lengths) > 1:
        raise InputError(
            f"{table.path}: the noise {quoted(table.names[column])} is in {quoted(unit or '%')}, "
            "but it must be a standard deviation in the unit of the values."
        )


def _last_place(text: str) -> float:
    """Return the worth of a number's last digit: 0.01 for "3.25"."""
    mantissa, _, exponent = text.lower().partition("e")
    decimals = re.search(r"[.,](\d*)$", mantissa)
    return float(f"1e{int(exponent or 0) - (len(decimals[1]) if decimals else 0)}")
