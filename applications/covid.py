"""COVID-19: the daily contact reduction and hospitalisations, by SVGD, pSVGD and the default."""

from pathlib import Path

import numpy as np
from experiment import COMPARED, LABELS, Experiment, cost

from hippylib_psvgd import plots
from hippylib_psvgd.problems import covid

experiment = Experiment("covid", __doc__, data={"type": Path, "help": "one state's history CSV"})
path, days = experiment.arguments.data, 30 if experiment.quick else 96
problem = covid.Covid(
    covid.read_hospitalisations(path, days=days) if path else covid.simulated(days)
)

rows, (figure, panels) = [], plots.panels(3, 4)
for row, method in enumerate(COMPARED):
    options = {} if method in ("ours", "auto") else {"n_particles": 128}
    result = experiment.result(method, problem.model, method=method, seed=1, **options)
    plots.spectrum(result, panels[3 * row])
    covid.draw_bands(panels[3 * row + 1 :], problem, result, LABELS[method])
    draws = result.expectation(lambda x: x).values
    reductions, fitted = covid.reduction(draws), covid.reduction(problem.optimum)
    low, high = np.quantile(reductions, [0.05, 0.95], axis=0)
    residuals = np.log(problem.predict(draws) / problem.data.counts)
    figures = {
        "log residual": np.sqrt(np.mean(residuals**2)),
        "band width": np.mean(high - low),
        "fit covered": np.mean((low <= fitted) & (fitted <= high)),
        "distance to fit": np.sqrt(np.mean((reductions.mean(axis=0) - fitted) ** 2)),
        "largest mean reduction": reductions.mean(axis=0).max(),
    }
    rows.append({"method": LABELS[method], **figures, **cost(result)})
experiment.save(figure, "covid")
experiment.table("covid", rows)
