"""The problems that have an exact posterior, and the errors against it.

A reference is looked for in the folder that PSVGD_REFERENCES names, by default ../shared/references
beside the checkout, and then in tests/references. make_reference.py writes new ones.
"""

import os
from functools import partial
from pathlib import Path

import numpy as np

from hippylib_psvgd.inference.estimate.diagnostics import true_errors

ROOT = Path(__file__).parents[1]
FOLDER = Path(os.environ.get("PSVGD_REFERENCES", ROOT.parent / "shared/references"))
OWN_FOLDER = ROOT / "tests/references"
MEASURES = ("mean", "variance", "predictive_variance")


def pde_problem(name):
    from hippylib_psvgd.problems import elliptic, subsurface

    return subsurface if "subsurface" in name else elliptic


class Reference:
    """`name` is a reference file's, or linear_N for the closed form with N parameters."""

    def __init__(self, name, tuned=True):
        self.order, self.predict = slice(None), None
        if name.startswith("linear"):
            from hippylib_psvgd.problems import linear

            self.model = linear.build(int(name.split("_")[1]) - 1, tuned=tuned)
            self.exact = dict(zip(MEASURES, linear.exact_posterior(self.model), strict=False))
            return
        folder = FOLDER if (FOLDER / f"{name}.npz").exists() else OWN_FOLDER
        self.exact = exact = np.load(folder / f"{name}.npz")
        if name == "membrane":
            from hippylib_psvgd.problems.membrane import Membrane

            membrane = Membrane(exact["data"], float(exact["sigma"]))
            self.model, self.predict = membrane.model, membrane.predict
            return
        data = {"points": exact["targets"], "values": exact["data"], "noise": float(exact["sigma"])}
        self.on_cells = partial(pde_problem(name).build, **data, tuned=tuned)
        self.model = self.on_cells(int(exact["cells"]))
        self.predict = self.model.predict
        self.order = np.lexsort(self.model.problem.Vh[1].tabulate_dof_coordinates().round(9).T)

    def in_order(self, vector):
        return (vector.get_local() if hasattr(vector, "get_local") else vector)[self.order]

    def errors(self, mean, variance, predictive_variance=None):
        exact = self.exact
        found = true_errors(*map(self.in_order, (mean, variance)), exact["mean"], exact["variance"])
        if predictive_variance is not None:
            gap = np.linalg.norm(predictive_variance - exact["predictive_variance"])
            found["predictive_variance"] = float(gap / np.linalg.norm(exact["predictive_variance"]))
        return found

    def score(self, result):
        predicted = result.expectation(self.predict).variance if self.predict else None
        return self.errors(result.mean, result.variance, predicted)
