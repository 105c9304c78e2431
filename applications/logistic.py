"""Logistic regression: test accuracy and log predictive density against iterations and time."""

from pathlib import Path

from experiment import COMPARED, LABELS, Experiment, cost

from hippylib_psvgd import plots
from hippylib_psvgd.problems.logistic import Logistic, learning_curves, load_sets

experiment = Experiment(
    "logistic", __doc__, data={"type": Path, "help": "Arcene's folder, or a CSV"}
)
data = experiment.arguments.data
sets, paper = load_sets(data), {"n_particles": 32, "max_iterations": 1000, "rebuild_every": 100}


def run(problem, method):
    options = {"max_evaluations": 30_000} if method in ("ours", "auto") else paper
    result = experiment.sample(
        problem.model, method=method, seed=1, monitor=problem.predict, **options
    )
    scores = problem.score(result.expectation(problem.predict).mean)
    return {
        "figures": {**scores, **cost(result), "converged": result.converged},
        "curve": problem.learning_curve(result),
        "spectra": [row["eigenvalues"] for row in result.history if "eigenvalues" in row],
    }


rows, curves, (spectra, (axes,)) = [], {}, plots.panels()
for prior in ("uniform", "gaussian"):
    problem = Logistic(*sets, prior)
    for method in COMPARED:
        found = experiment.case(f"{prior} {method}", run, problem, method)
        rows.append({"prior": prior, "method": LABELS[method], **found["figures"]})
        curves[f"{LABELS[method]}, {prior}"] = found["curve"]
        if (prior, method) == ("uniform", "paper"):
            for number, values in list(enumerate(found["spectra"]))[::3]:
                axes.semilogy(values, label=f"basis {number + 1}")
axes.set(xlabel="index", ylabel="eigenvalue", title="pSVGD, uniform prior")
axes.legend()
experiment.save(spectra, "logistic_spectra")
experiment.save(learning_curves(curves), "logistic")
experiment.table("logistic", rows)
