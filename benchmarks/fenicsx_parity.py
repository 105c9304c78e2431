"""Sample one discrete problem on each back end, and compare the two posteriors.

    python benchmarks/fenicsx_parity.py dolfin legacy.npz     # where legacy FEniCS is
    python benchmarks/fenicsx_parity.py dolfinx legacy.npz    # where FEniCSx is

The first writes the file, and the second compares with it. The seeds differ, so that the two
runs' errors are independent.
"""

import argparse

import fenicsx_darcy
import numpy as np

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends import as_problem

FIELDS = ("mean", "variance", "mean_error", "variance_error")


def figures(model, **options):
    """Return the model's values at a fixed field, and its posterior, with entries by place."""
    target, result = as_problem(model), psvgd.sample(model, progress=False, **options)
    field = np.cos(target.space.places().coordinates @ [5, 3])[None]
    (value,), (gradient,) = target.evaluate(field)
    evidence = result.log_evidence()
    return {
        "log_likelihood": value,
        "gradient": gradient,
        "prior_covariance": target.prior.covariance(field)[0],
        "converged": result.converged,
        "evidence": evidence.mean,
        "evidence_error": evidence.error,
        **{name: target.space.unwrap(getattr(result, name)) for name in FIELDS},
    }


def differences(one, other):
    """Return the models' relative differences, and the posteriors' over their joint errors."""
    size = np.linalg.norm
    models = {
        name: size(one[name] - other[name]) / size(other[name])
        for name in ("log_likelihood", "gradient", "prior_covariance")
    }
    posteriors = {
        name: size(one[name] - other[name]) / size([one[f"{name}_error"], other[f"{name}_error"]])
        for name in ("mean", "variance", "evidence")
    }
    return models, posteriors


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("back_end", choices=["dolfin", "dolfinx"])
    parser.add_argument("file")
    parser.add_argument("--cells", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=1, help="how many runs to make on dolfinx")
    given = parser.parse_args()
    if given.back_end == "dolfin":
        np.savez(given.file, **figures(fenicsx_darcy.on_dolfin(given.cells), seed=0))
        return
    legacy, model = np.load(given.file), fenicsx_darcy.on_dolfinx(given.cells)
    for seed in range(1, given.seeds + 1):
        models, posteriors = differences(found := figures(model, seed=seed), legacy)
        print(f"seed {seed}; both converged: {bool(found['converged'] and legacy['converged'])}")
        print("  relative:", ", ".join(f"{k} {v:.1e}" for k, v in models.items()))
        print("  in errors:", ", ".join(f"{k} {v:.2f}" for k, v in posteriors.items()), flush=True)


if __name__ == "__main__":
    main()
