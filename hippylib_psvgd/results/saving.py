"""Save a result, and keep it somewhere if it cannot go where it was asked to."""

from __future__ import annotations

import os
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

from ..common import InputError
from ..parallel import Grid, failing_together
from ..storage import writing
from .record import Record

_OTHER_FORMATS = ".xdmf .xmf .xml .pvd .vtu .vtk .bp .csv .txt .json .xlsx .npy .npz .mat .nc .pkl"


def save_record(record: Record, grid: Grid, path: Path, overwrite: bool) -> None:
    """Collective. A script that ends on the error has not lost its run."""
    is_misnamed = path.suffix.lower() in _OTHER_FORMATS.split()
    try:
        with failing_together(grid.comm):
            if is_misnamed:
                raise InputError(
                    f"{path} would not be what its name says: save() writes the package's own "
                    "HDF5, for load(). Write result.mean and the like to other formats yourself."
                )
            if os.path.isfile(path) and not overwrite:
                raise InputError(f"{path} exists already; pass overwrite=True to replace it.")
        writing.write(path, "result", record, grid)
    except InputError as refusal:
        name = Path(path.name or "result.h5")
        name, kept = name.with_suffix(".h5") if is_misnamed else name, "The result is not saved."
        for folder in (path.parent, Path(), Path(tempfile.gettempdir())):
            with suppress(InputError):
                other = grid.from_first(_unused(folder / name))
                writing.write(other, "result", record, grid)
                kept = f"The result is kept as {os.path.abspath(other)}."
                break
        with failing_together(grid.comm):
            raise InputError(f"{refusal} {kept}") from refusal


def _unused(path: Path) -> Path:
    names = (path.with_stem(f"{path.stem}-{n}") for n in count(1))
    return next(each for each in names if not os.path.lexists(each))
