"""The subcommands whose models are plain arrays."""

from __future__ import annotations

import argparse
from pathlib import Path

from .. import InputError, Result, plots
from ..parallel.world import rank_of, world
from ..problems import covid as covid_problem
from ..problems import diffusion as diffusion_problem
from ..problems.logistic import Logistic, learning_curves, load_sets
from ..problems.membrane import PRIOR_MEAN, PRIOR_VARIANCE, Membrane, read_measurements
from .job import Job, Report, check_needs, check_one_noise, noise_in_use


def membrane(arguments: argparse.Namespace) -> Job:
    """The Aristoff-Bangerth benchmark."""
    values = None if arguments.data is None else read_measurements(arguments.data)
    problem = Membrane(values, seed=arguments.data_seed)

    def report(result: Result, _: Path) -> Report:
        fields, figures = {"mean": result.mean, "standard_deviation": result.variance**0.5}, {}
        for name, field in fields.items():
            figures[name], (axes,) = plots.panels()
            plots.blocks(axes, field, f"Posterior {name.replace('_', ' ')} of ln θ")
        return figures, {}

    notes = [] if values is None else [f"{arguments.data}: using all {len(values)} values."]
    prior = f"prior of ln(theta): mean {PRIOR_MEAN:g}, standard deviation {PRIOR_VARIANCE**0.5:g}."
    notes += [prior, noise_in_use(arguments, problem.noise)]
    return Job(problem.model, report, notes=notes)


def diffusion(arguments: argparse.Namespace) -> Job:
    """The forcing of a conditional diffusion."""
    check_needs(arguments, "data", "columns")
    problem = diffusion_problem.Diffusion(
        arguments.data, arguments.noise, arguments.data_seed, arguments.columns
    )

    def report(result: Result, _: Path) -> Report:
        figure, axes = plots.panels(2)
        diffusion_problem.draw_bands(axes, problem, result)
        return {"bands": figure}, {}

    read = problem.read
    check_one_noise(read, arguments)
    is_known = not read or bool(arguments.noise) or not (read.noise is None or read.weighted)
    noise = noise_in_use(arguments, problem.noise, is_known)
    notes = [*(read.notes if read else ()), "prior: standard Brownian motion.", noise]
    return Job(problem.model, report, notes=notes)


def logistic(arguments: argparse.Namespace) -> Job:
    """Bayesian logistic regression."""
    if arguments.data and arguments.data.is_dir() and (arguments.test or arguments.features):
        raise InputError("--test and --features are for a table; Arcene's folder has its own.")
    sets = load_sets(
        arguments.data, arguments.test, arguments.label, arguments.data_seed, arguments.features
    )
    problem = Logistic(*sets, arguments.prior, arguments.prior_scale)

    def report(result: Result, _: Path) -> Report:
        scores = problem.score(result.expectation(problem.predict).mean)
        accuracy, density = scores["accuracy"], scores["log_predictive_density"]
        if rank_of(world()) == 0:
            print(f"test accuracy {accuracy:.1%}, log density {density:.3f}")
        curve = problem.learning_curve(result)
        extras = {"n_observations": len(sets[0].labels), "prior_scale": problem.scale, **scores}
        figure = learning_curves({result.method: curve})
        return {"scores": figure}, extras | {"learning_curve": curve}

    prior = f"prior of the weights: {arguments.prior}, standard deviation {problem.scale:.3g}."
    notes = [*sets[0].notes, *sets[1].notes, prior]
    return Job(problem.model, report, problem.predict, notes=notes)


def covid(arguments: argparse.Namespace) -> Job:
    """Daily contact reduction from hospitalisations."""
    if arguments.data is None:
        data = covid_problem.simulated(arguments.days, arguments.data_seed)
    else:
        data = covid_problem.read_hospitalisations(arguments.data, arguments.state, arguments.days)
    is_known = arguments.data is None or arguments.noise is not None
    daily = arguments.data is not None and not is_known  # Averages have lost the counts' noise.
    problem = covid_problem.Covid(data, arguments.population, arguments.noise or 1.0, daily=daily)

    def report(result: Result, _: Path) -> Report:
        figure, axes = plots.panels(2)
        label = data.state if arguments.data else "Simulated"
        covid_problem.draw_bands(axes, problem, result, label)
        extras = {"first_day": str(data.first_day), "rates": problem.rates._asdict()}
        return {"bands": figure}, extras

    prior = f"prior: about the least-squares fit, in a population of {problem.population:,.0f}."
    of = f", in the {'daily ' * daily}counts' logarithms"
    notes = [*data.notes, prior, noise_in_use(arguments, problem.noise, is_known, of)]
    return Job(problem.model, report, notes=notes)
