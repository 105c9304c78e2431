"""The Aristoff-Bangerth benchmark: the posterior mean and standard deviation of ln θ."""

from pathlib import Path

from experiment import Experiment, cost

from hippylib_psvgd import plots
from hippylib_psvgd.problems.membrane import Membrane, read_measurements

experiment = Experiment("membrane", __doc__, data={"type": Path, "help": "measurements.txt"})
path = experiment.arguments.data
result = experiment.result("auto", Membrane(path and read_measurements(path)).model, seed=1)

figure, (left, right) = plots.panels(2)
plots.blocks(left, result.mean, "Posterior mean of ln θ")
plots.blocks(right, result.variance**0.5, "Posterior standard deviation")
experiment.save(figure, "membrane")
experiment.table("membrane", [cost(result) | {"estimated error": result.diagnostics.mean_error}])
