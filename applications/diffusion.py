"""The conditional diffusion: 90% bands by SVGD, pSVGD and the default, beside a long MCMC run."""

from pathlib import Path

import numpy as np
from experiment import LABELS, Experiment, cost, errors, median_and_range

from hippylib_psvgd import plots
from hippylib_psvgd.problems.diffusion import Diffusion, draw_bands

experiment = Experiment(
    "diffusion",
    __doc__,
    data={"type": Path, "help": "CSV of t and value"},
    trials={"type": int, "default": 5, "help": "simulated data sets; the plot shows the first"},
)
trials = 1 if experiment.quick or experiment.arguments.data else experiment.arguments.trials
paper = {"n_particles": 128, "max_iterations": 100}
runs = {
    "svgd": paper,
    "paper": paper,
    "ours": {},
    "auto": {},
    "dili": {"tolerance": 0.005, "max_evaluations": 60_000},
}


def scores(result, exact, truth):
    low, high = np.quantile(result.expectation(lambda x: x).values, [0.05, 0.95], axis=0)
    figures = {"band width": np.mean(high - low)}
    if result is not exact:
        figures |= errors(result.mean, result.variance, exact.mean, exact.variance)
    if truth is not None:
        figures["truth covered"] = np.mean((low <= truth) & (truth <= high))
        figures["distance to truth"] = np.sqrt(np.mean((result.mean - truth) ** 2))
    return figures | cost(result)


found, (figure, panels) = {method: [] for method in runs}, plots.panels(3, 5)
for trial in range(trials):
    problem = Diffusion(experiment.arguments.data, seed=trial)
    results = {
        method: experiment.result(f"{method}-{trial}", problem.model, method=method, seed=1, **size)
        for method, size in runs.items()
    }
    for row, (method, result) in enumerate(results.items()):
        found[method].append(scores(result, results["dili"], problem.truth))
        if trial == 0:
            plots.spectrum(result, panels[3 * row])
            draw_bands(panels[3 * row + 1 :], problem, result, f"{LABELS[method]}:")
experiment.save(figure, "diffusion")
experiment.table("diffusion", [{"method": LABELS[m], **median_and_range(found[m])} for m in runs])
