"""The elliptic problem: the pointwise variance's error against dimension."""

from pathlib import Path

import numpy as np
from experiment import COMPARED, LABELS, Experiment, cost, errors

from hippylib_psvgd import plots
from hippylib_psvgd.problems import elliptic

text = "a folder of elliptic_N.npz, with data and exact moments; default: simulated data and DILI"
experiment = Experiment("elliptic", __doc__, references={"type": Path, "help": text})
meshes, folder = (4, 8) if experiment.quick else (8, 16, 32, 64), experiment.arguments.references


def run(model, **options):
    result = experiment.sample(model, seed=1, **options)
    order = np.lexsort(model.problem.Vh[1].tabulate_dof_coordinates().round(9).T)
    moments = {name: getattr(result, name).get_local()[order] for name in ("mean", "variance")}
    return moments | {"cost": cost(result)}


rows = []
for cells in meshes:
    if folder is None:
        name, model = f"simulated {cells}", elliptic.build(cells)
        exact = experiment.case(f"{name} dili", run, model, method="dili", tolerance=0.01)
    else:
        name, exact = f"reference {cells}", np.load(folder / f"elliptic_{cells}.npz")
        data = {"points": exact["targets"], "values": exact["data"], "noise": float(exact["sigma"])}
        model = elliptic.build(cells, **data)
    for method in COMPARED:
        found = experiment.case(f"{name} {method}", run, model, method=method)
        pairs = [
            np.array(each[moment]) for each in (found, exact) for moment in ("mean", "variance")
        ]
        size = (cells + 1) ** 2
        rows.append(
            {"method": LABELS[method], "parameters": size, **errors(*pairs), **found["cost"]}
        )

figure, (axes,) = plots.panels()
for label in dict.fromkeys(row["method"] for row in rows):
    points = [(row["parameters"], row["variance error"]) for row in rows if row["method"] == label]
    axes.loglog(*zip(*points, strict=True), "o-", label=label)
axes.set(xlabel="parameters", ylabel="error of the variance")
axes.legend()
experiment.save(figure, "elliptic")
experiment.table("elliptic", rows)
