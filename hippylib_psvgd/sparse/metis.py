"""METIS's nested dissection, computed in a process of its own.

While it runs, METIS takes SIGTERM for an error of its own and jumps out of whatever it was doing,
which can hang. Afterwards it puts the old handler back for one use only. Blocking the signal would
not do, as any other thread would then get it. So this file is run as a script, which imports only
the standard library and starts quickly.
"""

import ctypes
import sys

_METIS_OK = 1


def main(library: str, width: int, size: int) -> int:
    """Read a graph's row starts and neighbours, as integers of `width` bytes; write an order."""
    integer = ctypes.c_int32 if width == 4 else ctypes.c_int64
    graph = bytearray(sys.stdin.buffer.read())
    starts, neighbours = (integer.from_buffer(graph, at) for at in (0, width * (size + 1)))
    order, inverse = (integer * size)(), (integer * size)()
    status = ctypes.CDLL(library).METIS_NodeND(
        *map(ctypes.byref, (integer(size), starts, neighbours)), None, None, order, inverse
    )
    sys.stdout.buffer.write(bytes(order))
    return int(status != _METIS_OK)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], int(sys.argv[2]), int(sys.argv[3])))
