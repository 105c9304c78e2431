"""The array problems beside BlackJAX. BLACKJAX_PYTHON names a Python with blackjax and optax."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from references import FOLDER

import hippylib_psvgd as psvgd
from hippylib_psvgd.inference.estimate.diagnostics import true_errors
from hippylib_psvgd.problems.diffusion import Diffusion
from hippylib_psvgd.problems.logistic import Logistic, load_sets


def blackjax(problem, method, n_steps, seed=1, rate=0.0):
    with tempfile.TemporaryDirectory() as scratch:
        given, answer = Path(scratch, "problem.npz"), Path(scratch, "draws.npz")
        np.savez(given, **problem)
        script = Path(__file__).with_name("blackjax_peer.py")
        arguments = [script, given, method, n_steps, answer, seed, rate]
        subprocess.run([os.environ["BLACKJAX_PYTHON"], *map(str, arguments)], check=True)
        found = dict(np.load(answer))
    return found["draws"], {name: found[name].item() for name in ("evaluations", "seconds")}


def ours(model, **options):
    began = time.perf_counter()
    result = psvgd.sample(model, progress=False, seed=1, **options)
    return result, {"evaluations": result.n_evaluations, "seconds": time.perf_counter() - began}


def diffusion(ledger):
    problem = Diffusion()
    data = {"steps": problem.steps, "values": problem.values, "noise": problem.noise}

    def moments(draws):
        return {"mean": draws.mean(axis=0), "variance": draws.var(axis=0)}

    exact = ledger.case(
        "diffusion long NUTS", lambda: moments(blackjax(data, "nuts", 100_000, 9)[0])
    )
    exact = {name: np.array(value) for name, value in exact.items()}

    def peer(*arguments, **options):
        draws, cost = blackjax(data, *arguments, **options)
        return cost | true_errors(*moments(draws).values(), *exact.values())

    def default(**options):
        result, cost = ours(problem.model, **options)
        return cost | true_errors(result.mean, result.variance, *exact.values())

    runs = {
        "auto": ledger.case("diffusion auto", default),
        "auto, tolerance 0.05": ledger.case("diffusion auto loose", default, tolerance=0.05),
    }
    for steps in (500, 1000, 2000, 4000, 8000):
        nuts = ledger.case(f"diffusion NUTS {steps}", peer, "nuts", steps)
        if max(nuts["mean"], nuts["variance"]) <= 0.05:
            break
    runs[f"NUTS, {steps} draws"] = nuts
    tried = [
        ledger.case(f"diffusion SVGD {r}", peer, "svgd", 500, rate=r) for r in (0.003, 0.03, 0.3)
    ]
    runs["SVGD, best of three rates"] = min(tried, key=lambda run: run["mean"] + run["variance"])
    ledger.table("blackjax_diffusion", [{"method": name, **run} for name, run in runs.items()])


def logistic(ledger):
    problem = Logistic(*load_sets(FOLDER.parent / "data" / "arcene"))
    data = {
        "features": problem.train.features,
        "labels": problem.train.labels,
        "scale": problem.scale,
    }

    def peer(*arguments, **options):
        draws, cost = blackjax(data, *arguments, **options)
        return cost | problem.score(problem.predict(draws.T).mean(axis=1))

    def default():
        result, cost = ours(problem.model)
        return cost | problem.score(result.expectation(problem.predict).mean)

    runs = {
        "auto": ledger.case("arcene auto", default),
        "NUTS, 500 draws": ledger.case("arcene NUTS", peer, "nuts", 500),
        "SVGD, rate 0.03": ledger.case("arcene SVGD", peer, "svgd", 300, rate=0.03),
    }
    ledger.table("blackjax_arcene", [{"method": name, **run} for name, run in runs.items()])


def beside_blackjax(ledger, _):
    if "BLACKJAX_PYTHON" not in os.environ:
        print("Skipping BlackJAX: BLACKJAX_PYTHON is not set.")
        return
    diffusion(ledger)
    logistic(ledger)
