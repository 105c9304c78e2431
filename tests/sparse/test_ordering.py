"""METIS, and the signals that it would trap."""

from support import run

SCRIPT = """
import os, signal, threading, time
import numpy as np, scipy.sparse, scipy.sparse.linalg
from hippylib_psvgd.sparse.ordering import _metis_order

def fill(order):
    options = {"permc_spec": "NATURAL", "diag_pivot_thresh": 0}
    return scipy.sparse.linalg.splu(grid[order][:, order].tocsc(), **options).L.nnz

def pester():
    while not done.wait(0.002):
        os.killpg(0, signal.SIGTERM)  # The test gives this process a group of its own.

line = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (100, 100))
grid, heard, done = scipy.sparse.kronsum(line, line, "csr"), [], threading.Event()
signal.signal(signal.SIGTERM, lambda *_: heard.append(1))
calm = _metis_order(grid)
signal.raise_signal(signal.SIGTERM)
signal.raise_signal(signal.SIGTERM)
assert len(heard) == 2
thread = threading.Thread(target=pester)
thread.start()
order = _metis_order(grid)
done.set()
thread.join()
assert len(heard) > 2
assert np.array_equal(order, calm)
assert fill(order) < 0.3 * fill(np.arange(100**2))
print("ordered")
"""


def test_sigterm_during_and_after_metis_reaches_our_handler_and_spoils_no_order():
    assert "ordered" in run("-c", SCRIPT)
