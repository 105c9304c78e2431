"""A cost and gradient on FEniCSx: stock hIPPYlibX against the accelerated solves, in CPU time.

python benchmarks/fenicsx_speed.py [--cells 32 64] [--runs]
"""

import argparse
import time

import dolfinx
import fenicsx_darcy
import numpy as np

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem
from hippylib_psvgd.parallel import limited_threads

ROUNDS, PARTICLES = 7, 8


def evaluations(cells):
    """Return the seconds an evaluation of each way, (rounds, ways); the ways take turns."""
    model = fenicsx_darcy.on_dolfinx(cells)
    target, x, gradient = as_problem(model), model.generate_vector(), model.generate_vector(1)
    assert target.description.startswith("tuned solves"), target.description
    points = target.prior.draw([np.random.default_rng(i) for i in range(PARTICLES)])
    vectors = [*map(target.space.wrap, points)]

    def stock():
        for x[1] in vectors:
            model.solveFwd(x[0], x)
            model.misfit.cost(x)
            model.solveAdj(x[2], x)
            model.problem.evalGradientParameter(x, gradient)

    def seconds(way):
        start = time.process_time()
        way()
        return (time.process_time() - start) / PARTICLES

    ways = (
        stock,
        lambda: [target.evaluate(p[None]) for p in points],
        lambda: target.evaluate(points),
    )
    return np.array([[*map(seconds, ways)] for _ in range(ROUNDS + 1)])[1:]  # The first compiles.


def run(cells, coarse):
    model, start = fenicsx_darcy.on_dolfinx(cells), time.process_time()
    result = psvgd.sample(model, tolerance=0.05, coarse=coarse, progress=False)
    counts = f"{result.n_evaluations:,} | {result.n_coarse_evaluations:,}"
    return f"{counts} | {time.process_time() - start:.1f} | {result.converged}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cells", type=int, nargs="+", default=[32, 64])
    parser.add_argument("--runs", action="store_true", help="time whole runs too")
    given = parser.parse_args()
    print(f"dolfinx {dolfinx.__version__}\n")
    print("| cells | stock, ms | alone, ms | ratio (least) | in a batch, ms | ratio (least) |")
    for cells in given.cells:
        times = evaluations(cells)
        ms, ratios = 1e3 * np.median(times, axis=0), times[:, :1] / times
        ours = [
            f"{ms[i]:.1f} | {np.median(ratios[:, i]):.0f} ({ratios[:, i].min():.0f})"
            for i in (1, 2)
        ]
        print(f"| {cells} | {ms[0]:.0f} | {' | '.join(ours)} |", flush=True)
    if given.runs:
        print("\n| cells | levels | evaluations | coarse ones | CPU seconds | converged |")
        for cells in given.cells:
            for coarse in (None, False):
                print(f"| {cells} | {coarse is None} | {run(cells, coarse)} |", flush=True)


if __name__ == "__main__":
    with limited_threads():
        main()
