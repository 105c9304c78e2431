"""Import dolfin and hIPPYlib, or say how to install them; and see that they start and end quietly.

The hooks at the end are set on import, because scripts use dolfin before they call anything here.
"""

from __future__ import annotations

import atexit
import ctypes
import importlib
import importlib.util
import logging
import os
import sys
from contextlib import suppress
from pathlib import Path

from ...parallel.failure import failing_together
from ...parallel.world import Comm
from .form_cache import make_stores_atomic

INSTALL_ADVICE = (
    "PDE problems need FEniCS (dolfin 2019) and hIPPYlib, and {name} is not installed. "
    "With conda: `conda env create -f environment.yml`. On Debian or Ubuntu: `./run.sh install`."
)
_FINALIZE_DOLFIN = "_ZN6dolfin17SubSystemsManager8finalizeEv"  # dolfin::SubSystemsManager::finalize


class MissingFenicsError(ImportError):
    """dolfin or hIPPYlib is not installed."""


def require(comm: Comm = None) -> None:
    """Import both. Given `comm`, its first process compiles hIPPYlib while the others wait."""
    for name in ("dolfin", "hippylib"):
        if name not in sys.modules and importlib.util.find_spec(name) is None:
            raise MissingFenicsError(INSTALL_ADVICE.format(name=name))
    if "hippylib" not in sys.modules:
        _import_hippylib(comm)
    # On Debian 13, `assemble` looks for this even on a form that is compiled, and only to warn.
    importlib.import_module("dolfin").Form._integrals = ()


def _import_hippylib(comm: Comm) -> None:
    with failing_together(comm):
        cache = Path(os.environ.get("DIJITSO_CACHE_DIR", _default_cache())) / "lib"
        if _speaks() and not any(cache.glob("*dolfin_cpp_module*")):
            print("Compiling hIPPYlib, once; this takes a minute or more.", file=sys.stderr)
    if importlib.util.find_spec("distutils") is None:
        with suppress(ImportError):  # dolfin's compiler needs it, and this supplies it.
            importlib.import_module("setuptools")
    # dolfin compiles on process 0 of COMM_WORLD alone, so every process must import together.
    importlib.import_module("hippylib")


def _default_cache() -> Path:
    return Path(os.environ.get("CONDA_PREFIX", Path.home())) / ".cache" / "dijitso"


def _speaks() -> bool:
    """Say whether this is the first MPI process, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.rank == 0


class _OneLineOfCompiling(logging.Filter):
    """FFC announces every form and element on every process; once is enough."""

    has_spoken = False

    def filter(self, record: logging.LogRecord) -> bool:
        text = str(record.msg).lstrip()
        if text.startswith("Calling FFC just-in-time"):
            if not self.has_spoken and _speaks():
                print("psvgd: compiling the model's forms, once.", file=sys.stderr, flush=True)
            self.has_spoken = True
            return False
        return not text.startswith("Ignoring precision in integral metadata")


def _end_petsc_before_mpi() -> None:
    """Prevent the abort at exit of a script that imported mpi4py before dolfin.

    mpi4py then ends MPI as Python exits, and dolfin ends PETSc only later. Python's C-level exit
    functions run after its last object is freed, newest first, so this one comes just in time.
    """
    manager = getattr(sys.modules.get("dolfin"), "SubSystemsManager", None)
    if manager and manager.responsible_petsc() and not manager.responsible_mpi():
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(sys.modules["dolfin.cpp"].__file__)
            ctypes.pythonapi.Py_AtExit(getattr(library, _FINALIZE_DOLFIN))


logging.getLogger("FFC").addFilter(_OneLineOfCompiling())
atexit.register(_end_petsc_before_mpi)
make_stores_atomic()
