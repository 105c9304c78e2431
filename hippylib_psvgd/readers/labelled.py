"""Features with binary labels: the Arcene files, or the user's own table."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..common import Array, InputError, remark
from . import codes
from .matrices import read_numbers
from .table_files import read_table
from .tables import LeftOutWarning, Table, key
from .text import is_number, listed, parse_number, plural, quoted

_ROW_NAMES = re.compile(r"|id|index|name|no|nr|row|rownames?|rowid|unnamed\d*|level0")
_ID_WORD = re.compile(r"(?i:(^|[\W_])(id|identifier|uuid)($|[\W_]))|[a-z](Id|ID)$")
_FEWEST_COUNTED = 10  # In fewer rows, a real feature may rise by one a row by chance.
_LEAST_POSITIVE_CODE = 999  # Of many sparse counts, some have a lone 99 or 777.
_TRUTH = {"true": "1", "false": "0", "yes": "1", "no": "0"}


@dataclass(frozen=True)
class Labelled:
    """Cases, one a row, each in one of two classes."""

    features: Array
    labels: Array
    """0 or 1."""
    names: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What was read, and what was left out."""


def read_arcene(folder: str | os.PathLike[str]) -> tuple[Labelled, Labelled]:
    """Return the training set and the validation set, which is the paper's test set."""
    sets = []
    for part in ("train", "valid"):
        data, labels = (Path(folder) / f"arcene_{part}.{kind}" for kind in ("data", "labels"))
        features, signs = read_numbers(data), read_numbers(labels).ravel()
        if len(signs) != len(features):
            raise InputError(f"{labels} has {len(signs)} labels, and {data} {len(features)} rows.")
        if not np.isin(signs, (-1, 1)).all():
            raise InputError(f"{labels}: label {np.argmax(np.abs(signs) != 1) + 1} is not 1 or -1.")
        note = f"{data}: using all {len(features):,} rows and {features.shape[1]:,} columns."
        sets.append(Labelled(features, (signs > 0) * 1.0, notes=(note,)))
    if sets[0].features.shape[1] != sets[1].features.shape[1]:
        raise InputError(f"{folder}: the two .data files have different numbers of features.")
    return sets[0], sets[1]


def read_labelled(
    path: str | os.PathLike[str],
    label: str = "label",
    like: Labelled | None = None,
    features: Sequence[str] | None = None,
) -> Labelled:
    """Read a table of features and a label with two classes.

    Rows with a missing value are left out with a `LeftOutWarning`.

    Parameters
    ----------
    path
        A text table or an .xlsx workbook.
    label
        The label's column.
    like
        The training set, whose features and classes a test set must share.
    features
        The features' columns. By default all that hold numbers, or true and false, but for those
        that identify a row: `id`, `patient_id`, `Unnamed: 0`, or one that counts the rows.

    Returns
    -------
    Labelled

    Examples
    --------
    >>> import tempfile
    >>> path = Path(tempfile.mkdtemp(), "cases.csv")
    >>> _ = path.write_text("smoker,age,label\\nTrue,30,ill\\nFalse,40,well\\n")
    >>> read = read_labelled(path)
    >>> read.names, read.features.tolist(), read.classes
    (('smoker', 'age'), [[1.0, 30.0], [0.0, 40.0]], ('ill', 'well'))
    """
    table = read_table(Path(path), [[label]])
    label_column = table.index(label)
    table = _with_features_as_numbers(table, label_column)
    others = [i for i in range(len(table.names)) if i != label_column]
    table = table.without_units(others)
    wanted = features if like is None else like.names
    columns = _features(table, others) if wanted is None else _named(table, others, wanted)
    names = tuple(table.names[i].casefold() for i in columns)
    if len(set(names)) < len(names):
        raise InputError(f"{path}: two columns have the same name.")
    if not names:
        raise InputError(f"{path} has no feature columns.")

    # "none" or "-" may be the name of a class.
    unlabelled = [text.casefold() in ("", "na", "nan", "#n/a") for text in table.texts(label)]
    table = table.without(dict.fromkeys(np.flatnonzero(unlabelled).tolist(), "no label"))
    table = table.without_missing(columns)
    values = table.numbers(columns)
    # Among many features some reach 9999 honestly, so only the negative codes count.
    coded = table.no_data_codes(columns, np.minimum(values, 0))
    table, values = table.without(coded), np.delete(values, list(coded), axis=0)
    table.refuse_hidden(columns if wanted is None else ())
    for column, numbers in zip(columns, values.T, strict=True):
        ordinary = (numbers > 0) & (numbers < _LEAST_POSITIVE_CODE)
        table.refuse_codes(column, codes.stray_codes(numbers) & ~ordinary)

    texts = [_class_of(text) for text in table.texts(label)]
    classes = like.classes if like else tuple(sorted(list(dict.fromkeys(texts))[:2], key=_order))
    for row, text in enumerate(texts):
        if text not in classes:
            known = " or ".join(map(quoted, classes))
            raise table.error(row, f"the label is {quoted(text)}, not {known}.")
    if len(classes) < 2:
        raise InputError(f"{path}: every label is {quoted(classes[0])}; two classes are needed.")
    labels = np.array([classes.index(text) for text in texts], dtype=float)
    use = (
        f"the label from {quoted(table.names[label_column])}, with {quoted(classes[1])} as class "
        f"1; {plural(len(names), 'feature')}: {listed([quoted(table.names[i]) for i in columns])}"
    )
    return Labelled(values, labels, names, classes, table.account(use, [label_column, *columns]))


def _with_features_as_numbers(table: Table, label_column: int) -> Table:
    rows = [
        [cell if i == label_column else _as_number(cell) for i, cell in enumerate(row)]
        for row in table.rows
    ]
    return replace(table, rows=rows)


def _as_number(cell: str) -> str:
    """Write true as 1, and 2% as 2e-2: a feature, unlike a noise, is a share of nothing else."""
    if cell.endswith("%") and is_number(share := cell[:-1].strip() + "e-2"):
        return share
    return _TRUTH.get(cell.casefold(), cell)


def _named(table: Table, columns: list[int], names: Sequence[str]) -> list[int]:
    by_name: dict[str, list[int]] = {}
    for i in columns:
        by_name.setdefault(table.names[i].casefold(), []).append(i)
    for name in names:
        if name.casefold() not in by_name:
            raise InputError(f"{table.path} has no column {quoted(name)}, which is a feature.")
    return [i for name in names for i in by_name[name.casefold()]]


def _features(table: Table, columns: list[int]) -> list[int]:
    """Leave out the columns that hold no number or that identify a row, and say so."""
    named = [i for i in columns if not _ROW_NAMES.fullmatch(key(table.names[i]))]
    numeric = [i for i in named if any(map(is_number, table.texts(i)))]
    measured = [i for i in numeric if not _ID_WORD.search(table.names[i])]
    kept = [i for i in measured if not _counts_rows(table.texts(i))] or measured
    for before, after, why in (
        (named, numeric, "with no numbers"),
        (numeric, kept, "taken for identifiers"),
    ):
        if skipped := [quoted(table.names[i].casefold()) for i in sorted({*before} - {*after})]:
            message = f"{table.path}: leaving out {listed(skipped)}, {why}."
            warnings.warn(remark("left-out", message), LeftOutWarning, stacklevel=3)
    return kept


def _counts_rows(texts: list[str]) -> bool:
    """Say whether these are consecutive whole numbers, each once, in any order."""
    if len(texts) < _FEWEST_COUNTED or not all(re.fullmatch(r"\d{1,18}", t) for t in texts):
        return False
    return bool(np.all(np.diff(sorted(map(int, texts))) == 1))


def _class_of(text: str) -> str:
    number = parse_number(text.replace(",", "."))
    return text.casefold() if number is None else f"{number:g}"


def _order(text: str) -> tuple[float, str]:
    return parse_number(text) or 0.0, text
