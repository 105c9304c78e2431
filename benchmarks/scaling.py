"""Runs of strong_scaling.py on several ranks and sizes, and a model of what lies beyond them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from hippylib_psvgd import plots


def launch(ranks, flags):
    command = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks), sys.executable]
    command += [str(Path(__file__).with_name("strong_scaling.py")), *flags.split()]
    output = subprocess.run(command, env=dict(os.environ), stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def case(ledger, ranks, flags):
    return ledger.case(f"{ranks} ranks {flags}", launch, ranks, flags)


def full_size(ledger, _):
    """128 cells and 256 particles on two ranks, to convergence; then the same on one rank."""
    run, alone = (case(ledger, k, "--method auto --particles 256 --iterations 200") for k in (2, 1))
    shares = {f"{name}, %": 100 * s / run["seconds"] for name, s in run["timings"].items() if s}
    figures = {
        "evaluations": run["n_evaluations"],
        "seconds": run["seconds"],
        "outside the solves, %": 100 - shares.pop("solves, %"),
        **shares,
        "peak MB a rank": run["peak_mb"],
        "rank 0's, by quarter of the run": ", ".join(
            f"{mb:.0f}" for mb in run["peak_mb_by_quarter"]
        ),
        "two ranks against one": alone["seconds"] / run["seconds"],
        # These need no communication, so they show what the machine's second core is worth.
        "the same for the solves alone": alone["timings"]["solves"] / run["timings"]["solves"],
    }
    ledger.table("full_size", [{"measure": name, "value": v} for name, v in figures.items()])


def growth(ledger, _):
    """Exponents of time and memory in ten times the particles, parameters and observations."""
    usual = {"cells": 32, "particles": 64, "wells": 7, "max-evaluations": 64 * 50}
    larger = {
        "particles": ({"particles": 640, "max-evaluations": 640 * 50}, 10),
        "parameters": ({"cells": 103}, 104**2 / 33**2),
        "observations": ({"wells": 22}, 22**2 / 7**2),
    }

    def run(options):
        flags = " ".join(f"--{name} {value}" for name, value in options.items())
        return case(ledger, 1, f"--method auto --iterations 200 {flags}")

    base, rows = run(usual), []
    for name, (options, factor) in larger.items():
        large = run(usual | options)
        exponents = {
            k: np.log(large[k] / base[k]) / np.log(factor) for k in ("seconds", "added_mb")
        }
        rows.append(
            {"ten times the": name, "time": exponents["seconds"], "memory": exponents["added_mb"]}
        )
    ledger.table("growth", rows)


def many_ranks(ledger, _):
    """Counts from real runs on oversubscribed ranks, and a model of 1,024 ranks built on them."""
    flags = "--method auto --cells 32 --particles 256 --iterations 200 --max-evaluations 8000"
    runs, rows = [case(ledger, ranks, flags) for ranks in (1, 2, 4, 8, 16)], []
    for run in runs:
        batches, traffic = run["n_evaluations"] / 256, run["traffic"]
        rows.append(
            {
                "ranks": run["ranks"],
                "most solves a rank": run["most_solves"],
                "fewest": run["fewest_solves"],
                "MB added a rank": run["added_mb"],
                "messages sent": traffic.get("exchange messages", 0) / batches,
                "kB sent": traffic.get("exchange bytes", 0) / batches / 1000,
                "reductions": traffic.get("reductions", 0) / batches,
                "kB reduced": traffic.get("reduction bytes", 0) / batches / 1000,
            }
        )
    ledger.table("many_ranks", rows)
    figure, (axes,) = plots.panels()
    for name in ("most solves a rank", "MB added a rank", "kB sent"):
        axes.loglog(
            [row["ranks"] for row in rows[1:]], [row[name] for row in rows[1:]], "o-", label=name
        )
    axes.set(xlabel="ranks")
    axes.legend()
    plots.save(figure, ledger.folder / "many_ranks.png")
    _model(ledger, runs[0], runs[-1])


def _model(ledger, serial, spread, ranks=1024, size=1e6, latency=2e-6, bandwidth=1e9):
    """Model a whole run, if a solve costs size^1.25 and all other work on vectors is linear."""
    n, traffic, timings = serial["n_evaluations"], spread["traffic"], serial["timings"]
    scale = size / serial["dimension"]
    solve = (
        timings["solves"] / n * scale**1.25 + (serial["seconds"] - timings["solves"]) / n * scale
    )
    sweeps = 64  # Solves at each particle, as in the full-size run.
    # The gradient check and the scouts solve at a few points at a time, whatever the ranks.
    narrow = traffic["batches of solves"] - n // 256
    counted = n / 256
    vectors = traffic["exchange bytes"] * 16 * (16 / 15) / (8 * spread["dimension"] * n)
    rows = []
    for particles in (64, 1024, 4096):
        share, wider = np.ceil(particles / ranks), particles / 256
        exchange = (
            traffic["exchanges"] / counted * ranks * latency
            + vectors * share * 8 * size / bandwidth
        )
        reduction = traffic["reductions"] / counted * np.log2(ranks) * latency
        reduction += 2 * traffic["reduction bytes"] / counted * wider / bandwidth
        # Every rank repeats the small dense algebra; all of the serial run's is taken to be that.
        repeated = (timings["subspace"] + timings["kernel"]) / counted * wider
        parts = {
            "solves and local work": sweeps * share * solve,
            "scouts and checks": narrow * solve,
            "communication": sweeps * (exchange + reduction),
            "repeated algebra": sweeps * repeated,
        }
        efficiency = sweeps * particles * solve / ranks / sum(parts.values())
        rows.append(
            {
                "particles": particles,
                **{f"{k}, s": v for k, v in parts.items()},
                "efficiency": efficiency,
            }
        )
    ledger.table("model_of_1024_ranks", rows)


def cube(ledger, _):
    """A 3-D problem on a mesh that two ranks share, with Krylov solvers, beside a direct run."""
    flags = "--dimension 3 --cells 8 --wells 3 --method auto --particles 64 --iterations 200"
    flags += " --tolerance 0.03"
    runs = {
        "one rank, Cholesky": case(ledger, 1, flags),
        "two mesh ranks, multigrid": case(ledger, 2, f"{flags} --mesh-ranks 2 --iterative"),
    }
    shown = ("dimension", "rank", "n_evaluations", "seconds", "error", "converged")
    rows = [{"solver": name, **{key: run[key] for key in shown}} for name, run in runs.items()]
    ledger.table("cube", rows)
