"""Runs of strong_scaling.py of several sizes, and a model of what lies beyond them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

MODELLED = 256, 1024


def last_line(script, arguments, launcher):
    """Run a script, and return the JSON that it prints last."""
    command = [*launcher, sys.executable, str(script), *arguments]
    environment = dict(os.environ)  # Without what this process's own MPI has set.
    output = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(output.stdout.splitlines()[-1])


def launch(ranks, flags):
    launcher = ["mpirun", "--oversubscribe", "--bind-to", "none", "-n", str(ranks)]
    return last_line(Path(__file__).with_name("strong_scaling.py"), flags.split(), launcher)


def case(ledger, ranks, flags):
    return ledger.case(f"{ranks} ranks {flags}", launch, ranks, flags)


def full_size(ledger, _):
    """The elliptic problem at 128 cells on two processes, to convergence; then on one."""
    run, alone = (case(ledger, k, "--method auto --particles 64") for k in (2, 1))
    shares = {f"{name}, %": 100 * s / run["seconds"] for name, s in run["timings"].items() if s}
    figures = {
        "evaluations": run["n_evaluations"],
        "seconds": run["seconds"],
        "outside the solves, %": 100 - shares.pop("solves, %"),
        **shares,
        "peak MB a process": run["peak_mb"],
        "the first one's, by quarter of the run": ", ".join(
            f"{mb:.0f}" for mb in run["peak_mb_by_quarter"]
        ),
        "two processes against one": alone["seconds"] / run["seconds"],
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
        return case(ledger, 1, f"--method auto --tolerance 1e-4 {flags}")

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
    """Counts from real runs on oversubscribed processes, and a model of hundreds built on them."""
    flags = "--method auto --cells 32 --particles 256 --max-evaluations 4000"
    runs, rows = [case(ledger, ranks, flags) for ranks in (1, 2, 4, 8)], []
    for run in runs:
        batches, traffic = run["n_evaluations"] / 256, run["traffic"]
        rows.append(
            {
                "processes": run["ranks"],
                "most solves in one": run["most_solves"],
                "fewest": run["fewest_solves"],
                "MB added in one": run["added_mb"],
                "messages sent": traffic.get("exchange messages", 0) / batches,
                "kB sent": traffic.get("exchange bytes", 0) / batches / 1000,
                "reductions": traffic.get("reductions", 0) / batches,
                "kB reduced": traffic.get("reduction bytes", 0) / batches / 1000,
            }
        )
    ledger.table("many_ranks", rows)
    flags = "--subsurface --method auto --cells 16 --particles"
    wholes = {n: case(ledger, 2, f"{flags} {n}") for n in MODELLED}
    fine = case(ledger, 1, "--subsurface --method svgd --cells 256 --particles 16 --iterations 2")
    pairs = ((n, ranks) for n in MODELLED for ranks in MODELLED if ranks <= n)
    rows = [{"particles": n} | model(wholes[n], fine, ranks) for n, ranks in pairs]
    ledger.table("model_of_many_ranks", rows)


def model(run, fine, ranks, latency=2e-6, bandwidth=1e9):
    """Carry a whole run's batches and messages to the mesh of `fine`, a run on one process."""
    traffic, sizes = run["traffic"], np.array(run["batches"])
    # The rest are blocks of Hessian actions, of which a process has at most one.
    turns = np.ceil(sizes / ranks).sum() + traffic["batches of solves"] - len(sizes)
    solve = fine["timings"]["solves"] / fine["most_solves"]
    prior = fine["prior_seconds"] / sum(fine["prior_batches"])
    rows = np.array(run["prior_batches"])
    exchanges = traffic["exchanges"] * (ranks * latency + 8 * fine["dimension"] / bandwidth)
    reductions = traffic["reductions"] * np.log2(ranks) * latency
    parts = {
        "solves": turns * solve,
        "prior": np.ceil(rows / ranks).sum() * prior,
        "communication": exchanges + reductions + 2 * traffic["reduction bytes"] / bandwidth,
        # Every process repeats the small dense algebra; all of these timings are taken to be that.
        "repeated algebra": run["timings"]["subspace"] + run["timings"]["kernel"],
    }
    serial = run["n_evaluations"] * solve + rows.sum() * prior + parts["repeated algebra"]
    return {
        "processes": ranks,
        "evaluations": run["n_evaluations"],
        "batches": traffic["batches of solves"],
        "processes busy in a batch": run["n_evaluations"] / turns / ranks,
        **{f"{name}, s": seconds for name, seconds in parts.items()},
        "efficiency": serial / ranks / sum(parts.values()),
    }
