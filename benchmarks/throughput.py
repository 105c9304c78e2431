"""The time of one cost and gradient, as ratios measured side by side."""

import time

import numpy as np

from hippylib_psvgd.problems import elliptic
from hippylib_psvgd.targets import as_target


def measure(cells):
    stock, tuned = elliptic.build(cells, tuned=False), elliptic.build(cells)
    own, accelerated = as_target(tuned), as_target(stock)
    point = own.draw([np.random.default_rng(0)])
    x, gradient = stock.generate_vector(), stock.generate_vector(1)
    x[1].axpy(1.0, own.wrap(point[0]))
    system = tuned.problem._system

    def by_hippylib():
        stock.solveFwd(x[0], x)
        stock.cost(x)
        stock.solveAdj(x[2], x)
        stock.evalGradientParameter(x, gradient, misfit_only=True)

    def bare_factor():
        system._cholesky.update(system._csr.data)
        system.solve(system.solve(point[0]))

    tasks = {
        "stock": by_hippylib,
        "tuned": lambda: own.evaluate(point),
        "accelerated": lambda: accelerated.evaluate(point),
        "factor": bare_factor,
    }
    times = {name: [] for name in tasks}
    for _ in range(7):  # In turns, so that all meet the same load.
        for name, task in tasks.items():
            task()
            began = time.perf_counter()
            for _ in range(3):
                task()
            times[name].append((time.perf_counter() - began) / 3)
    return {name: 1000 * float(np.median(each)) for name, each in times.items()}


def throughput(ledger, _):
    rows = []
    for cells in (32, 64, 128):
        ms = ledger.case(f"throughput {cells}", measure, cells)
        rows.append(
            {
                "cells": cells,
                "stock, ms": ms["stock"],
                "tuned, ms": ms["tuned"],
                "stock / tuned": ms["stock"] / ms["tuned"],
                "stock / accelerated stock model": ms["stock"] / ms["accelerated"],
                "tuned / factor and two solves": ms["tuned"] / ms["factor"],
            }
        )
    ledger.table("throughput", rows)
