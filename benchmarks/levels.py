"""The time of `sample(model)` on a fine mesh, beside hIPPYlib's Laplace approximation and ours.

python benchmarks/run.py --only levels [--cases kind:cells:data_sets ...]

Each data set runs in a process of its own, so that its peak memory is its own.
"""

import json
import resource
import sys
import time
import warnings
from pathlib import Path

import dolfin as dl
import numpy as np
import peers
import user_models
from laplace_speed import VARIANCE_RANK
from scaling import last_line
from scipy.spatial import cKDTree

import hippylib_psvgd as psvgd
from hippylib_psvgd.parallel import limited_threads
from hippylib_psvgd.problems import elliptic, subsurface
from hippylib_psvgd.problems._domain import facets
from hippylib_psvgd.problems.meshes import read_mesh
from hippylib_psvgd.readers.observations import read_observations, read_pumping

MESHES = Path(__file__).parents[1] / "meshes"
FIRST_DATA_SET = 100
"""Try a change on numbers below it."""
CASES = [
    *(f"subsurface:{cells}:5" for cells in (32, 64, 128, 256)),
    "elliptic:128:5",
    "valley:16:5",
    "diffusion_reaction:128:5",
    "darcy_3d:32:5",
    "unconfined_aquifer:64:5",
    "pumping_tests:64:5",
]
CHECKED = ["subsurface:64:1", "elliptic:64:2", "valley:8:1"]


def valley(parts, seed):
    """The manual's aquifer, with each edge of its mesh cut into so many parts."""
    mesh = read = read_mesh(MESHES / "valley.msh")
    for _ in range(int(np.log2(parts))):
        mesh = dl.refine(mesh)
    old, new = (
        each.coordinates()[vertices[outer]].mean(axis=1)
        for each in (read, mesh)
        for _, vertices, outer in [facets(each, False)]
    )
    parents = old[cKDTree(old).query(new)[1]]
    mesh.named_boundaries = {
        name: new[cKDTree(midpoints).query(parents)[0] < 1e-3]
        for name, midpoints in read.named_boundaries.items()
    }
    with warnings.catch_warnings(action="ignore"):
        wells = read_observations(MESHES / "valley_wells.csv")
        pumps = read_pumping(MESHES / "valley_pumps.csv")
    flow = {"heads": {"river": 135, "lake": 120}, "pumps": pumps.points, "rates": pumps.values}
    prior = {"transmissivity": 400, "correlation_length": 2000, "prior_deviation": 0.7}
    data = {"points": wells.points, "noise": 0.3, "seed": seed}
    return elliptic.build(mesh=mesh, recharge=2e-4, tuned=False, **flow, **prior, **data)


def build(kind, cells, number):
    if problem := {"subsurface": subsurface, "elliptic": elliptic}.get(kind):
        return problem.build(cells, seed=number, tuned=False)
    if kind == "pumping_tests":
        return psvgd.joint(*user_models.pumping_tests(cells, number))
    return (valley if kind == "valley" else user_models.KINDS[kind])(cells, number)


def timed(call, *arguments, **options):
    began = time.process_time()
    return call(*arguments, **options), time.process_time() - began


def measure(kind, cells, number):
    """All three start from one stock model, and end with a pointwise variance."""
    model = build(kind, cells, number)
    result, seconds = timed(psvgd.sample, model, seed=number, progress=False)
    summary, peak = result.summary(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    del result
    ours = timed(psvgd.sample, model, method="laplace", progress=False)[1]
    model = user_models.as_one(model.models) if kind == "pumping_tests" else model
    stock = timed(
        lambda: peers.laplace(model).pointwise_variance(method="Randomized", r=VARIANCE_RANK)
    )[1]
    kept = ("converged", "levels", "n_evaluations", "n_coarse_evaluations", "weight_variance")
    figures = {name: summary[name] for name in (*kept, "timings", "warnings")}
    return figures | {"sample": seconds, "ours": ours, "stock": stock, "MB": peak}


def in_its_own_process(*case, ranks=None):
    return last_line(__file__, [json.dumps(case)], ["mpirun", "-n", str(ranks)] if ranks else [])


def runs_of(ledger, case, name="levels", run=in_its_own_process):
    kind, cells, count = case.split(":")
    numbers = range(FIRST_DATA_SET, FIRST_DATA_SET + int(count))
    return [ledger.case(f"{name} {kind} {cells} {n}", run, kind, int(cells), n) for n in numbers]


def levels(ledger, cases):
    rows = []
    for case in cases or CASES:
        runs = runs_of(ledger, case)
        ratios = [run["stock"] / run["sample"] for run in runs]

        def median(name, runs=runs):
            return np.median([run[name] for run in runs])

        rows.append(
            {
                "model": case.split(":")[0],
                "parameters on each level": ", ".join(f"{n:,}" for n in runs[0]["levels"]),
                "converged": f"{sum(run['converged'] for run in runs)} of {len(runs)}",
                "fine evaluations": median("n_evaluations"),
                "coarse ones": median("n_coarse_evaluations"),
                "sample, s": median("sample"),
                "stock Laplace, s": median("stock"),
                "our Laplace, s": median("ours"),
                "stock over sample": np.median(ratios),
                "its worst": min(ratios),
                "peak MB": max(run["MB"] for run in runs),
            }
        )
    ledger.table("levels", rows)


def beside_one_level(kind, cells, number):
    dl.set_log_active(False)
    model = build(kind, cells, number)
    runs = (
        psvgd.sample(model, progress=False),
        psvgd.sample(model, coarse=False, seed=1, progress=False),
    )
    found = {"seconds": [run.seconds for run in runs], "converged": all(r.converged for r in runs)}
    scales = {"mean": np.sqrt(runs[1].variance.sum()), "variance": runs[1].variance.norm("l2")}
    for name, scale in scales.items():
        values, errors = ([getattr(r, each)[:] for r in runs] for each in (name, f"{name}_error"))
        sizes = np.linalg.norm(np.subtract(*values)), np.linalg.norm(np.hypot(*errors))
        found[name] = np.divide(sizes, scale)
    return found


def against_one_level(ledger, cases):
    rows = [
        {
            "model": case.split(":")[0],
            "cells": case.split(":")[1],
            "both converged": run["converged"],
            "seconds": run["seconds"][0],
            "on one level": run["seconds"][1],
            **{
                heading: run[name][i]
                for name in ("mean", "variance")
                for i, heading in enumerate((f"gap in the {name}", f"its error, {name}"))
            },
        }
        for case in cases or CHECKED
        for run in runs_of(ledger, case, "one level", beside_one_level)
    ]
    ledger.table("against_one_level", rows)


def wall_seconds(cells, number):
    model = subsurface.build(cells, seed=number, tuned=False, comm=psvgd.mesh_communicator())
    return psvgd.sample(model, seed=number, progress=False).seconds


def two_processes(ledger, _):
    """The subsurface flow at 128 cells, from a stock model. It needs two idle cores."""
    rows = []
    for n in range(FIRST_DATA_SET, FIRST_DATA_SET + 3):
        one, two = (
            ledger.case(f"{k} on levels {n}", in_its_own_process, 128, n, ranks=k) for k in (1, 2)
        )
        rows.append({"data set": str(n), "one, s": one, "two, s": two, "ratio": one / two})
    ledger.table("two_processes", rows)


if __name__ == "__main__":
    dl.set_log_active(False)
    warnings.simplefilter("ignore")
    with limited_threads():
        case = json.loads(sys.argv[1])
        found = measure(*case) if isinstance(case[0], str) else wall_seconds(*case)
    if dl.MPI.comm_world.rank == 0:
        print(json.dumps(found))
