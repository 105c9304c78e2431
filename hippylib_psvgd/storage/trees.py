"""Turn a tree of dataclasses into HDF5's groups and datasets, as `layouts` prescribes, and back.

A dataclass is a group, an array is a dataset, and anything else is JSON text. A list or a
dictionary of dataclasses is a group with numbered members; a dictionary's keys are a further one.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import is_dataclass
from enum import Enum
from functools import cache
from typing import Any, get_args, get_type_hints

import numpy as np

from ..common import Array, Columns
from .h5 import h5py
from .layouts import members

Picks = slice | Array | Callable[[int], slice]
"""Which columns to read; or a function that tells them from how many are stored."""
Make = Callable[[str, dict[str, Any]], Any]
"""Builds an object from its type's name and its attributes."""

_OURS = "hippylib_psvgd."


class Nodes:
    """A tree's parts, by their paths in the file. An array that it holds twice is stored once."""

    def __init__(self, tree: Any) -> None:
        self.types: dict[str, str] = {}
        self.arrays: dict[str, Array] = {}
        self.columns: dict[str, Columns] = {}
        self.links: dict[str, str] = {}
        self._paths: dict[int, str] = {}
        self._add("", tree)

    def _add(self, path: str, value: Any, is_columns: bool = False) -> None:
        items = list(value.values()) if isinstance(value, dict) else value
        if isinstance(value, np.ndarray) and id(value) in self._paths:
            self.links[path] = self._paths[id(value)]
        elif isinstance(value, np.ndarray):
            self._paths[id(value)] = path
            (self.columns if is_columns else self.arrays)[path] = value
        elif is_dataclass(value) or isinstance(value, Enum):
            self.types[path] = type(value).__name__
            for each in members(type(value).__name__):
                self._add(f"{path}/{each.name}", getattr(value, each.attribute), each.is_columns)
        elif isinstance(items, list) and items and is_dataclass(items[0]):
            self.types[path] = type(value).__name__
            for number, item in enumerate(items):
                self._add(f"{path}/{number}", item)
            if isinstance(value, dict):
                self._add(f"{path}/keys", list(value))
        else:
            self.arrays[path] = np.array(json.dumps(value, default=np.generic.item), np.bytes_)


@cache
def classes_in(root: Any) -> dict[str, type]:
    """Return, by name, all that a tree may hold, going by its annotations and their subclasses."""
    seen: set[type] = set()
    pending: list[Any] = [root]
    while pending:
        kind = pending.pop()
        pending += get_args(kind)
        if isinstance(kind, type) and kind.__module__.startswith(_OURS) and kind not in seen:
            seen.add(kind)
            pending += [*get_type_hints(kind).values(), *kind.__subclasses__()]
    stored = [kind for kind in seen if is_dataclass(kind) or issubclass(kind, Enum)]
    by_name = {kind.__name__: kind for kind in stored}
    assert len(by_name) == len(stored), "a file could not tell two classes of one name apart"
    return by_name


def type_of(group: Any) -> str:
    return np.bytes_(group.attrs["type"]).decode()


def built(root: Any, layout: Mapping[str, str], make: Make, picks: Picks) -> Any:
    """Rebuild what a group holds, of the members that `layout` lists."""

    def build(node: Any, is_columns: bool = False) -> Any:
        if isinstance(node, h5py.Dataset):
            if node.shape == ():
                return json.loads(node[()])
            return _columns_of(node, picks) if is_columns else node[...]
        if (name := type_of(node)) == "list":
            return [build(node[str(i)]) for i in range(len(node))]
        if name == "dict":
            return {key: build(node[str(i)]) for i, key in enumerate(build(node["keys"]))}
        stored = [each for each in members(name, layout) if each.name in node]
        return make(name, {m.attribute: build(node[m.name], m.is_columns) for m in stored})

    return build(root)


def _columns_of(dataset: Any, picks: Picks) -> Array:
    columns = picks(dataset.shape[-1]) if callable(picks) else picks
    if dataset.size == 0 or (not isinstance(columns, slice) and len(columns) == 0):
        return np.zeros(
            dataset.shape[:-1] + np.empty(dataset.shape[-1])[columns].shape, dataset.dtype
        )
    if isinstance(columns, slice):
        return dataset[..., columns]
    span = dataset[..., columns.min() : columns.max() + 1]
    return span[..., columns - columns.min()] if np.any(np.diff(columns) != 1) else span
