"""Where to measure next, which data to doubt and how likely an event is, against outside answers.

The choice of a well is shown beside pyEMU's, if that can be imported.
"""

import time
from functools import partial

import numpy as np
from scipy import stats

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import elliptic, subsurface

sample = partial(psvgd.sample, progress=False)
QUIET = {"progress": False}
NOISE, PLACE = 0.03, [0.55, 0.8]
EDGES = 0.311, 0.268
"""Heads at that place, which it falls below with a chance of about 1e-3 and 1e-6."""
SHAPES = "ridge", "aquifer, as a point", "aquifer, as a function"
AQUIFER = {
    "heads": {"west": 1.0, "east": 0.0},
    "pumps": [[0.62, 0.41]],
    "rates": [0.5],
    "transmissivity": 1.0,
    "correlation_length": 0.5,
    "prior_deviation": 0.7,
    "noise": NOISE,
}


def aquifer(points, values=None, seed=0):
    return elliptic.build(10, points=points, values=values, seed=seed, **AQUIFER)


def linear_model(matrix, covariance, data, noise):
    prior = psvgd.GaussianPrior(np.zeros(len(covariance)), covariance)
    return psvgd.forward_model(lambda m: (matrix @ m, lambda w: w @ matrix), prior, data, noise)


def closed_forms(seed):
    """Return each answer's misses, in its stated errors."""
    random, x = np.random.default_rng(seed), np.linspace(0, 1, 30)
    prior, matrix = np.exp(-np.abs(x[:, None] - x) / 0.3), random.normal(size=(24, 30)) / 30**0.5
    data = matrix @ random.multivariate_normal(0 * x, prior) + 0.5 * random.normal(size=24)
    result = sample(linear_model(matrix, prior, data, 0.5), seed=seed)
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * matrix.T @ matrix)
    mean, row, spreads = covariance @ (4 * data @ matrix), x**2, np.diag(covariance)
    now, room = row @ covariance @ row, 1 - 4 * np.diag(matrix @ covariance @ matrix.T)
    plan = result.next_observations(lambda m: m, 0.3, lambda m: row @ m)
    gains, left = result.next_observations(lambda m: m, 0.3), result.leave_one_out(**QUIET)
    found = {
        "expected variances": (plan.variances - now + (covariance @ row) ** 2 / (spreads + 0.09))
        / plan.errors,
        "information gains": (gains.gains - np.log1p(spreads / 0.09) / 2) / gains.errors,
        "left-out means": (left.mean - data + (data - matrix @ mean) / room) / left.error,
        "left-out deviations": (left.deviation - 0.5 / np.sqrt(room)) / left.deviation_error,
        "probabilities": [],
    }
    for exact in (1e-2, 1e-3, 1e-6):
        edge = row @ mean + stats.norm.isf(exact) * now**0.5
        chance = result.probability(lambda m: row @ m, above=edge, **QUIET)
        found["probabilities"].append((chance.mean - exact) / chance.error)
    return found


def uncorrelated():
    """The forecast is x², and the candidate x itself, with a noise of 0.3."""
    model, line = linear_model(np.eye(2)[1:], np.eye(2), [0.5], 1.0), np.linspace(-8, 8, 1601)
    joint = stats.norm.pdf(line) * stats.norm.pdf(line[:, None], line, 0.3)
    exact = 3 - np.sum((joint @ line**2) ** 2 / joint.sum(axis=1)) / joint.sum()
    plan = sample(model).next_observations(lambda m: m[:1], 0.3, lambda m: m[0] ** 2)
    return {"now": 2.0, "quadrature": exact, "ours": plan.variances[0], "error": plan.errors[0]}


def pyemus_choice(model, result, candidates, forecast):
    """Linearise at the MAP point, by differences, and ask `Schur` about each candidate."""
    import pyemu

    problem, size = result._problem, result.mean.size()
    rows = problem.space.unwrap(result.map_point) + 1e-6 * np.eye(size + 1, size)
    heads = problem.forward.at_points(np.vstack([model.points, candidates])).predict(rows)
    flows = [problem.forward.as_function(forecast)(problem.space.wrap(row)) for row in rows]
    slopes = np.column_stack([heads, flows])
    slopes, n = 1e6 * (slopes[:-1] - slopes[-1]).T, len(model.points)
    names, wells = [f"m{i}" for i in range(size)], [f"h{i}" for i in range(n + 1)]
    covariance = problem.prior.covariance(np.eye(size))
    given = {
        "parcov": pyemu.Cov((covariance + covariance.T) / 2, names),
        "obscov": pyemu.Cov(np.full((n + 1, 1), NOISE**2), wells, isdiagonal=True),
        "forecasts": pyemu.Matrix(slopes[-1:].T, names, ["flow"]),
    }
    jacobians = (pyemu.Jco(np.vstack([slopes[:n], row]), wells, names) for row in slopes[n:-1])
    left = [pyemu.Schur(jco=each, **given).posterior_forecast["flow"] for each in jacobians]
    return int(np.argmin(left))


def next_well(seed):
    """Return variances after each choice, foretold and reached, as shares of that before."""
    random, candidates = np.random.default_rng(seed), elliptic.grid_points(6, 2)
    model = aquifer(random.uniform(0.1, 0.9, (6, 2)), seed=seed)
    result = sample(model, seed=seed, tolerance=0.02)
    now = result.expectation(model.outflow("east"))
    plan = result.next_observations(candidates, NOISE, now, **QUIET)
    choices = {"ours": int(plan.chosen[0]), "random": int(random.integers(len(candidates)))}
    try:
        choices["pyEMU's"] = pyemus_choice(model, result, candidates, model.outflow("east"))
    except ImportError:
        print("pyEMU cannot be imported, so its choice is left out.")
    readings = aquifer(candidates, seed=seed).predict(model.truth) + NOISE * random.normal()
    reached = {}
    for i in set(choices.values()):
        more = aquifer([*model.points, candidates[i]], [*model.values, readings[i]])
        again = sample(more, seed=seed + 1, tolerance=0.03, start=result)
        reached[i] = again.expectation(more.outflow("east")).variance / now.variance
    return {name: [1 - plan.worth[i], reached[i], i] for name, i in choices.items()}


def bad_well():
    """Sixteen wells, of which one is off by six noise deviations, against models that lack each."""
    wells = elliptic.grid_points(4, 2)
    values = aquifer(wells, seed=3).values + 6 * NOISE * (np.arange(16) == 9)
    result, misses = sample(aquifer(wells, values)), []
    found = result.leave_one_out(**QUIET)
    for i, others in enumerate(~np.eye(16, dtype=bool)):
        without = sample(aquifer(wells[others], values[others]), seed=100 + i, tolerance=0.03)
        head = without.expectation(wells[i])
        deviation = np.sqrt(head.variance + NOISE**2)
        gaps = found.mean[i] - head.mean, found.deviation[i] - deviation
        errors = [found.error[i], found.deviation_error[i]]
        misses.append(gaps / np.hypot(errors, [head.error, head.variance_error / (2 * deviation)]))
    return {
        "misses, root mean square": np.sqrt(np.mean(np.square(misses))),
        "worst": np.abs(misses).max(),
        "flagged": str(found.flagged.tolist()),
        "its residual": found.residuals[9],
        "result.fit.ok": result.fit.ok,
        "reruns": int(found.was_rerun.sum()),
        "their evaluations": found.n_evaluations,
    }


def ridge():
    """A curved posterior of two of ten entries, with the law of the first by quadrature."""

    def function(m):
        return [m[1] - m[0] ** 2 / 2], lambda w: w[0] * np.pad([-m[0], 1.0], (0, 8))

    x = np.linspace(-8, 8, 160_001)
    density = stats.norm.pdf(x) * stats.norm.pdf(x**2 / 2, 0.3, np.sqrt(1 + 0.3**2))
    model = psvgd.forward_model(function, psvgd.GaussianPrior(np.zeros(10), 1.0), [-0.3], 0.3)
    return model, lambda m: m[0], lambda p: np.interp(p, np.cumsum(density) / density.sum(), x)


def small_probabilities(name, seed):
    if name == "ridge":
        model, f, quantile = ridge()
        edges = quantile(1e-3), quantile(1e-6)
    else:
        model, f, edges = aquifer(elliptic.grid_points(3, 2), seed=3), PLACE, EDGES
        if name == "aquifer, as a function":
            f = aquifer([PLACE]).predict
    result, found = sample(model, seed=seed), []
    for edge, tolerance in zip(edges, (0.1, 0.25), strict=True):
        chance = result.probability(
            f, below=edge, tolerance=tolerance, max_evaluations=50_000, **QUIET
        )
        found.append(
            [chance.mean, chance.error, chance.n_evaluations, chance.n_calls, chance.converged]
        )
    return found


def long_run(seed):
    """Count the first of the aquifer's events among the draws of a long run."""
    model = aquifer(elliptic.grid_points(3, 2), seed=3)
    head = aquifer([PLACE]).predict
    quantities = {"low": lambda m: head(m)[0] < EDGES[0]}
    found = sample(model, quantities=quantities, seed=seed).quantities["low"]
    return found.mean, found.error


def more_wells(name, cells, seed):
    """Add ten wells. The first run's result also chooses five of a thousand candidates."""
    build, random = (
        {"elliptic": elliptic.build, "subsurface": subsurface.build}[name],
        np.random.default_rng(seed),
    )
    usual = build(8, seed=seed)
    points = np.vstack([usual.points, random.uniform(0.05, 0.95, (10, 2))])
    model = build(cells, points=points, noise=usual.noise, seed=seed)
    part = build(cells, points=points[:-10], values=model.values[:-10], noise=usual.noise)
    began = time.process_time()
    first, sampled = sample(part, seed=seed), time.process_time()
    first.next_observations(
        random.uniform(0.02, 0.98, (1000, 2)), usual.noise, [0.97, 0.5], 5, **QUIET
    )
    seconds = {"sampling, s": sampled - began, "plan, s": time.process_time() - sampled}
    fresh = sample(model, seed=seed + 1)
    counts = {"fresh": fresh.n_evaluations, "fresh, coarse": fresh.n_coarse_evaluations}
    mean, error = fresh.mean, fresh.mean_error.norm("l2")
    del fresh
    warm = sample(model, seed=seed + 2, start=first)
    return {
        "model": f"{name}, {cells} cells",
        **seconds,
        **counts,
        "from the first": warm.n_evaluations,
        "its coarse": warm.n_coarse_evaluations,
        "converged": warm.converged,
        "gap, in errors": (warm.mean - mean).norm("l2")
        / np.hypot(error, warm.mean_error.norm("l2")),
    }


def decisions(ledger, names):
    names = names or ["closed_forms", "next_well", "bad_well", "probabilities", "more_wells"]
    if "closed_forms" in names:
        runs, rows = [ledger.case(f"closed forms {n}", closed_forms, n) for n in range(20)], []
        for name in runs[0]:
            misses = np.abs(np.concatenate([run[name] for run in runs]))
            covered = {"within two errors, %": 100 * np.mean(misses < 2), "worst": misses.max()}
            rows.append({"answer": name, "count": len(misses), **covered})
        ledger.table("decisions_closed_forms", rows)
        ledger.table("decisions_uncorrelated", [ledger.case("uncorrelated", uncorrelated)])
    if "next_well" in names:
        runs, rows = [ledger.case(f"next well {n}", next_well, n) for n in range(100, 120)], []
        for name in runs[0]:
            foretold, reached, _ = np.transpose([run[name] for run in runs])
            row = {"choice": name, "foretold": foretold.mean(), "reached": reached.mean()}
            same = sum(run[name][2] == run["ours"][2] for run in runs)
            rows.append(
                row | {"error of their gap": stats.sem(reached - foretold), "same as ours": same}
            )
        ledger.table("decisions_next_well", rows)
    if "bad_well" in names:
        ledger.table("decisions_bad_well", [ledger.case("bad well", bad_well)])
    if "probabilities" in names:
        means, errors = np.transpose(
            [ledger.case(f"long run {n}", long_run, n) for n in (100, 101)]
        )
        rows, counted = [], f"{means.mean():.3g} ± {np.linalg.norm(errors) / 2:.1g}"
        for name, references in zip(SHAPES, [(1e-3, 1e-6), *2 * [(counted, None)]], strict=True):
            runs = [
                ledger.case(f"chance {name} {n}", small_probabilities, name, n) for n in range(6)
            ]
            for reference, found in zip(references, np.transpose(runs, (1, 2, 0)), strict=True):
                means, errors, evaluations, calls, converged = found
                rows.append(
                    {
                        "posterior": name,
                        "reference": reference,
                        "mean": means.mean(),
                        "scatter, %": 100 * means.std(ddof=1) / means.mean(),
                        "largest stated error, %": 100 * np.max(errors) / means.mean(),
                        "median evaluations": np.median(evaluations),
                        "most": evaluations.max(),
                        "median calls": np.median(calls),
                        "converged, of 6": converged.sum(),
                    }
                )
        ledger.table("decisions_probabilities", rows)
    if "more_wells" in names:
        cases = [("elliptic", 16, 100), ("elliptic", 16, 101), ("subsurface", 128, 100)]
        ledger.table(
            "decisions_more_wells", [ledger.case(f"more {c}", more_wells, *c) for c in cases]
        )
