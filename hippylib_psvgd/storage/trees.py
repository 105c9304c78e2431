"""Store a tree of dataclasses as `layouts` prescribes, and rebuild it.

A dataclass is a group, an array is a dataset, and anything else is JSON text. A list or a
dictionary of dataclasses is a group with numbered members; a dictionary's keys are a further
member.
"""

from __future__ import annotations

import dataclasses
import json
import zlib
from collections.abc import Callable, Mapping
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from ..common import Array
from ..parallel import Grid
from . import hdf5
from .h5 import h5py
from .layouts import FORMAT_VERSION, Member, members
from .migrations import migrated
from .scratch import scratch_class, scratch_members, scratch_name

Classes = Mapping[str, type]
"""The class that each stored type stands for."""
Picks = slice | Array | Callable[[int], slice]
"""Which columns to read; or a function that tells them from how many are stored."""


def write(path: Path, kind: str, tree: Any, classes: Classes, grid: Grid) -> None:
    """Collective. An array that the tree holds twice is stored once."""
    names = {each: name for name, each in classes.items()}
    written: dict[int, tuple[str, Array]] = {}

    def put(name: str, value: Any, is_columns: bool = False) -> None:
        items = list(value.values()) if isinstance(value, dict) else value
        if isinstance(value, np.ndarray):
            if id(value) in written:
                return writer.link(name, written[id(value)][0])
            written[id(value)] = name, value
            return (writer.columns if is_columns else writer.array)(name, value)
        if dataclasses.is_dataclass(value):
            type_name = names.get(type(value)) or scratch_name(type(value))
            writer.group(name, type_name)
            for member in _members(type_name, FORMAT_VERSION):
                put(f"{name}/{member.name}", getattr(value, member.attribute), member.is_columns)
        elif isinstance(value, Enum):
            writer.group(name, scratch_name(type(value)))
            put(f"{name}/value", value.value)
        elif isinstance(items, list) and items and dataclasses.is_dataclass(items[0]):
            writer.group(name, type(value).__name__)
            for number, item in enumerate(items):
                put(f"{name}/{number}", item)
            if isinstance(value, dict):
                put(f"{name}/keys", list(value))
        else:
            writer.text(name, json.dumps(value, default=np.generic.item))
        return None

    with hdf5.replacing(path, kind, grid) as writer:
        put("", tree)


def read(file: Any, classes: Classes, columns: Picks = slice(None)) -> Any:
    """Rebuild the tree of an open file or group, with just these `columns` of the parameter."""
    version = int(file.file.attrs["format_version"])
    root = {"type": file.attrs["type"]} | {
        member.name: _stored(file[member.name], version, columns, member.is_columns)
        for member in members(file.attrs["type"], version)
    }
    return _built(migrated(root, version), classes)


def read_text(dataset: Any) -> Any:
    text = dataset[()]  # Files from before the seal have a checksum here.
    if dataset.attrs.get("crc32", zlib.crc32(text)) != zlib.crc32(text):
        raise ValueError(f"{dataset.name} does not match its checksum")
    return json.loads(text)


def _stored(node: Any, version: int, columns: Picks, is_columns: bool = False) -> Any:
    if isinstance(node, h5py.Dataset):
        if node.shape == ():
            return read_text(node)
        return _columns_of(node, columns) if is_columns else node[...]
    type_name = node.attrs["type"]
    if type_name in ("list", "dict"):
        items = [
            _stored(node[str(i)], version, columns) for i in range(len(node) - ("keys" in node))
        ]
        return (
            items if type_name == "list" else dict(zip(read_text(node["keys"]), items, strict=True))
        )
    found = {
        member.name: _stored(node[member.name], version, columns, member.is_columns)
        for member in _members(type_name, version)
    }
    return found | {"type": type_name}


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


def _built(value: Any, classes: Classes) -> Any:
    if isinstance(value, list):
        return [_built(each, classes) for each in value]
    if not isinstance(value, dict):
        return value
    if not isinstance(type_name := value.get("type"), str):
        return {key: _built(each, classes) for key, each in value.items()}
    found = _members(type_name, FORMAT_VERSION)
    kind = classes.get(type_name) or scratch_class(type_name)
    return kind(**{member.attribute: _built(value[member.name], classes) for member in found})


def _members(type_name: str, version: int) -> list[Member]:
    return scratch_members(type_name) if ":" in type_name else members(type_name, version)
