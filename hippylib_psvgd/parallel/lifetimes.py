"""Free a model at the same moment on all the processes that share its mesh.

Destroying a MUMPS factor is collective, but Python's cycle collector runs at another time on each
process. So a model must never be left for that collector to free.
"""

from __future__ import annotations

import gc
import weakref

from .world import Comm, size_of

_held: dict[int, list[tuple[weakref.ref[object], object]]] = {}
"""Each user of a model and that model, by the number of processes that share the mesh."""


def hold_while_used(model: object, user: object, mesh_comm: Comm) -> None:
    """Keep `model` until the first call after `user` has gone. Collective on the mesh."""
    if size_of(mesh_comm) == 1:
        return
    gc.collect()  # Now all processes agree on which users have gone.
    held = _held.setdefault(size_of(mesh_comm), [])
    held[:] = [pair for pair in held if pair[0]() is not None]
    held.append((weakref.ref(user), model))
