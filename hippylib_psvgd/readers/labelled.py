"""Features with binary labels: the Arcene files, or the user's own table."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..common import Array, InputError
from .matrices import read_numbers
from .tables import Table, key, read_table
from .text import parse_number, quoted

_ROW_NAMES = ("", "id", "index", "name")


@dataclass(frozen=True)
class Labelled:
    features: Array
    labels: Array
    """0 or 1."""
    names: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()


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
        sets.append(Labelled(features, (signs > 0) * 1.0))
    if sets[0].features.shape[1] != sets[1].features.shape[1]:
        raise InputError(f"{folder}: the two .data files have different numbers of features.")
    return sets[0], sets[1]


def read_labelled(
    path: str | os.PathLike[str], label: str = "label", like: Labelled | None = None
) -> Labelled:
    """Read a table in which all columns but the label and row names are features.

    `like` is the training set, whose features and classes a test set must share.
    """
    table = read_table(Path(path), [label])
    skipped = (key(label), *_ROW_NAMES)
    by_name = {n.casefold(): i for i, n in enumerate(table.names) if key(n) not in skipped}
    if len(by_name) < sum(key(name) not in skipped for name in table.names):
        raise InputError(f"{path}: two columns have the same name.")
    names = _numeric(table, by_name) if like is None else like.names
    if missing := [name for name in names if name not in by_name]:
        raise InputError(f"{path} has no column {quoted(missing[0])}, which the training set has.")
    if not names:
        raise InputError(f"{path} has no feature columns.")

    texts = [_class_of(text) for text in table.texts(label)]
    classes = tuple(sorted(list(dict.fromkeys(filter(None, texts)))[:2], key=_order))
    classes = classes if like is None else like.classes
    for row, text in enumerate(texts):
        if text not in classes:
            cause = f"{quoted(text)}, not {' or '.join(map(quoted, classes))}" if text else "empty"
            raise table.error(row, f"the label is {cause}.")
    if len(classes) < 2:
        raise InputError(f"{path}: every label is {quoted(classes[0])}; two classes are needed.")
    labels = np.array([classes.index(text) for text in texts], dtype=float)
    return Labelled(table.numbers([by_name[name] for name in names]), labels, names, classes)


def _numeric(table: Table, columns: dict[str, int]) -> tuple[str, ...]:
    """Leave out the columns that hold no number at all, and say so."""
    kept = tuple(
        name
        for name, index in columns.items()
        if any(parse_number(text, mark) is not None for text in table.texts(index) for mark in ".,")
    )
    if skipped := sorted(columns.keys() - kept):
        names = ", ".join(map(quoted, skipped))
        warnings.warn(f"{table.path}: leaving out {names}, with no numbers.", stacklevel=3)
    return kept


def _class_of(text: str) -> str:
    number = parse_number(text.replace(",", "."))
    return text.casefold() if number is None else f"{number:g}"


def _order(text: str) -> tuple[float, str]:
    return parse_number(text) or 0.0, text
