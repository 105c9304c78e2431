"""The particle x mesh grid of MPI processes, what each is given, and collective failure."""

from .failure import failing_together
from .grid import Grid
from .memory import available_memory
from .signals import keeping_checkpoint_signal
from .turns import import_in_turn
from .world import Comm, limited_threads, mesh_communicator, world

__all__ = [
    "Comm",
    "Grid",
    "available_memory",
    "failing_together",
    "import_in_turn",
    "keeping_checkpoint_signal",
    "limited_threads",
    "mesh_communicator",
    "world",
]
