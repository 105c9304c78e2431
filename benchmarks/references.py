"""The problems that have an exact posterior, and the errors against it.

The references and their scorer, score.py, are in the folder that PSVGD_REFERENCES names, by default
../shared/references beside the checkout.
"""

import importlib.util
import os
from pathlib import Path

import numpy as np

FOLDER = Path(os.environ.get("PSVGD_REFERENCES", Path(__file__).parents[2] / "shared/references"))
MEASURES = ("mean", "variance", "predictive_variance")


def scorer():
    spec = importlib.util.spec_from_file_location("score", FOLDER / "score.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.errors


class Reference:
    """`name` is a reference file's, or linear_N for the closed form with N parameters."""

    def __init__(self, name, tuned=True):
        self.order, self.predict = slice(None), None
        if name.startswith("linear"):
            from hippylib_psvgd.problems import linear

            self.model = linear.build(int(name.split("_")[1]) - 1, tuned=tuned)
            self.exact = dict(zip(MEASURES, linear.exact_posterior(self.model), strict=False))
            return
        self.exact = exact = np.load(FOLDER / f"{name}.npz")
        if name == "membrane":
            from hippylib_psvgd.problems.membrane import Membrane

            membrane = Membrane(exact["data"], float(exact["sigma"]))
            self.model, self.predict = membrane.model, membrane.predict
            return
        from hippylib_psvgd.problems import elliptic

        observed = {"points": exact["targets"], "values": exact["data"]}
        self.model = elliptic.build(
            int(exact["cells"]), **observed, noise=float(exact["sigma"]), tuned=tuned
        )
        self.predict = self.model.predict
        self.order = np.lexsort(self.model.problem.Vh[1].tabulate_dof_coordinates().round(9).T)

    def errors(self, mean, variance, predictive_variance=None):
        mean, variance = (v.get_local() if hasattr(v, "get_local") else v for v in (mean, variance))
        moments = {"mean": mean[self.order], "variance": variance[self.order]}
        if predictive_variance is not None:
            moments["predictive_variance"] = predictive_variance
        return scorer()(self.exact, **moments)

    def score(self, result):
        predicted = result.expectation(self.predict).variance if self.predict else None
        return self.errors(result.mean, result.variance, predicted)
