"""The elliptic problem: spectra and convergence against dimension, particles and observations."""

import numpy as np
from experiment import Experiment

from hippylib_psvgd import plots
from hippylib_psvgd.problems import elliptic

experiment = Experiment(
    "elliptic-scaling",
    __doc__,
    iterations={"type": int, "default": 200, "help": "of pSVGD (default 200)"},
    budget={"type": int, "default": 200_000, "help": "the default method's evaluations"},
)
iterations, budget = experiment.arguments.iterations, experiment.arguments.budget
# Each case is (cells, particles, wells a side).
STUDIES = {
    "parameters": [(cells, 256, 7) for cells in (16, 32, 64, 128)],
    "particles": [(32, particles, 7) for particles in (64, 128, 256, 512)],
    "observations": [(cells, 256, cells // 2 - 1) for cells in (16, 32, 64, 128)],
}
if experiment.quick:
    STUDIES = {name: [(4, 16, 3), (8, 16, 7)] for name in STUDIES}


def run(cells, wells, **options):
    model = elliptic.build(cells, points=elliptic.grid_points(wells, 2))
    result = experiment.sample(model, seed=1, **options)
    return {
        "eigenvalues": result.eigenvalues,
        "steps": [row.get("step_norm") for row in result.history],
        "first_rank": next((row["rank"] for row in result.history if "rank" in row), None),
        **result.summary(),
    }


rows, (figure, panels) = [], plots.panels(3, 2)
for column, (study, cases) in enumerate(STUDIES.items()):
    for cells, particles, wells in cases:
        size = {"parameters": (cells + 1) ** 2, "particles": particles, "observations": wells**2}
        name, options = f"{cells} {wells}", {"n_particles": particles, "max_iterations": iterations}
        paper = experiment.case(f"{name} {options}", run, cells, wells, method="paper", **options)
        options = {"max_evaluations": budget} | (
            {"n_particles": particles} if study == "particles" else {}
        )
        default = experiment.case(f"{name} {options}", run, cells, wells, **options)
        values, label = np.array(paper["eigenvalues"]), f"{size[study]:,} {study}"
        panels[column].semilogy(np.maximum(values[:100], 1e-8), label=label)
        panels[3 + column].semilogy(paper["steps"], label=label)
        rows.append(
            {
                "study": study,
                **size,
                "pSVGD's first rank": paper["first_rank"],
                "last rank": paper["rank"],
                "discarded share": 2 * paper["diagnostics"]["truncation_bound"] / values.sum(),
                "last steps": np.mean(paper["steps"][-10:]),
                "default's rank": default["rank"],
                "evaluations": default["n_evaluations"],
                "estimated error": default["diagnostics"]["mean_error"],
                "converged": default["converged"],
            }
        )
    panels[column].set(xlabel="index", ylabel="eigenvalue")
    panels[3 + column].set(xlabel="iteration", ylabel="mean step")
    panels[column].legend()
experiment.save(figure, "elliptic_scaling")
experiment.table("elliptic_scaling", rows)
