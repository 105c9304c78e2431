"""h5py, imported so that it works beside dolfin.

dolfin makes its HDF5 library visible to the whole process. A wheel of h5py brings another version,
and fails if it is bound to dolfin's; so where it has its own, it must look there first.
"""

import importlib.util
import os
import sys
from pathlib import Path

_flags = sys.getdlopenflags()
_spec = importlib.util.find_spec("h5py")
if _spec and _spec.origin and (Path(_spec.origin).parents[1] / "h5py.libs").is_dir():
    sys.setdlopenflags(_flags | getattr(os, "RTLD_DEEPBIND", 0))
try:
    import h5py
finally:
    sys.setdlopenflags(_flags)

__all__ = ["h5py"]
