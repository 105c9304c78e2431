"""The particle x mesh grid of ranks, and collective failure."""

from .failure import failing_together
from .grid import Grid
from .world import Comm, available_memory, limited_threads, mesh_communicator, world

__all__ = [
    "Comm",
    "Grid",
    "available_memory",
    "failing_together",
    "limited_threads",
    "mesh_communicator",
    "world",
]
