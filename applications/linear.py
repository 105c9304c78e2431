"""The linear problem: errors against the closed form, by dimension, over ten data sets."""

import numpy as np
from experiment import COMPARED, LABELS, Experiment, cost, median_and_range

from hippylib_psvgd import plots
from hippylib_psvgd.problems import linear

experiment = Experiment("linear", __doc__, trials={"type": int, "default": 10})
sizes, trials = (
    ((17, 33), 2) if experiment.quick else ((17, 65, 257, 1025), experiment.arguments.trials)
)


def trial(size, method, seed):
    model = linear.build(size - 1, seed=seed)
    options = {"rank_tolerance": 1e-4} if method == "paper" else {}
    result = experiment.sample(model, method=method, seed=seed, **options)
    return linear.errors(model, result) | cost(result)


rows, (figure, panels) = [], plots.panels(2)
for colour, method in enumerate(COMPARED):
    runs = [
        [
            experiment.case(f"{method} {size} {seed}", trial, size, method, seed)
            for seed in range(trials)
        ]
        for size in sizes
    ]
    for size, each in zip(sizes, runs, strict=True):
        rows.append({"method": LABELS[method], "parameters": size, **median_and_range(each)})
    for axes, measure in zip(panels, ("mean", "variance"), strict=True):
        values = np.array([[run[measure] for run in each] for each in runs])
        axes.loglog(sizes, values, ".", color=f"C{colour}", alpha=0.3)
        axes.loglog(sizes, np.median(values, 1), "o-", color=f"C{colour}", label=LABELS[method])
        axes.set(xlabel="parameters", ylabel=f"error of the {measure}")
panels[0].legend()
experiment.save(figure, "linear")
experiment.table("linear", rows)
