"""What each setting of `hippylib_psvgd.options` is for: one case, with it and without it."""

from contextlib import contextmanager

import calibration
import families
import numpy as np
from calibration import FAR_DEVIATIONS
from coarse_shapes import line, square, step
from random_shapes import judged

from hippylib_psvgd import options

BUDGET, SEEDS = 60_000, range(6)
RECORDS = [each for name, each in vars(options).items() if name.isupper()]
TRIALS = {
    "length": (0.3, "ridge"),
    "max_energy_error": (1e9, "steep wall"),
    "short_share": (0.0, "steep wall"),
    "min_jump_chance": (0.0, "plateau"),
    "rejections": (0.9, "heavy_tails"),
    "max_walled_share": (1.0, "eight walls"),
    "full_jump_rate": (1e9, "plateau"),
    "memory": (1.1, "modes 3"),
    "straggler_depth": (1e99, "penalty_wall"),
    "draws_a_direction": (10**6, "heavy_tails"),
    "draws_a_driven_direction": (10**6, "parabolas"),
    "max_drivers": (2, "parabolas"),
    "shear_gain": (0.0, "parabolas"),
    "split_gain": (0.0, "waves"),
    "min_split_divergence": (0.0, "plateau"),
    "min_information": (1e9, "cross"),
    "new_directions": (1, "psvgd: own_subsurface_6"),
    "particles_a_direction": (256, "psvgd: own_subsurface_6"),
    "max_growth": (1e3, "transport: steep wall"),
    "setback": (1e9, "psvgd: thin parabolas"),
    "min_rate": (0.0, "psvgd: two_modes"),
    "patience": (0, "psvgd: own_elliptic_8"),
    "close_fit": (0.0, "psvgd: linear"),
    "weighed_sets": (0, "transport: own_elliptic_8"),
    "trial_steps": (10**6, "psvgd: thin parabolas"),
    "max_modes": (8, "sixteen modes"),
    "negligible": (1.0, "narrow_mode"),
    "unexplained": (-1e9, "thin parabolas"),
    "n_probes": (0, "possible_outlier"),
    "flat_factor": (1, "possible_outlier"),
    "lacking": (-1e9, "banana"),
    "min_tail_variance": (0.99, "plateau"),
    "far_tails": (1e9, "products 2"),
    "direction_tolerance": (1e9, "plateau"),
    "max_divergent_share": (1.0, "steep wall"),
    "quantity_variance_error": (1e9, "rare_event"),
    "max_weight_variance": (1e9, "coarse too wide"),
    "max_mode_gap": (1e9, "coarse tilts the modes"),
    "min_weighed": (1, "coarse bends less"),
    "max_tail_gap": (1e9, "coarse lacks a tail"),
}
"""For each option, a value that takes away its effect, and a case, after any other method."""


def _parabola(a, noise):
    return families.measured(2, lambda u, v: (v - a * u**2, -2 * a * u, 1 + 0 * v), 0.0, noise)


def _wave(u, v):
    return v - 0.7 * np.sin(1.5 * u), -1.05 * np.cos(1.5 * u), 1 + 0 * v


def _wall(u):
    rise = np.exp(np.minimum(18 * (u - 0.5), 100))
    return rise, 18 * rise


def _tilted(nats):
    """Two narrow modes of like shape, one of which is lower by `nats`."""

    def log_likelihood(u):
        return -50 * (u**2 - 1) ** 2 - nats * (u < 0), -200 * u * (u**2 - 1)

    return families.Shape(1, log_likelihood)


_ROOT = np.arctanh(0.9) / 2
SHAPES = {
    "linear": [line(0.5, 0.1)],
    "steep wall": [families.measured(1, _wall, 0.0, 1.0)],
    "plateau": [step(0.028)],
    "parabolas": [_parabola(a, 0.2) for a in (0.4, -0.5, 0.6, -0.3)],
    "thin parabolas": [_parabola(a, 0.1) for a in (0.6, -0.4)],
    "eight walls": [families.Shape(1, lambda u: (np.where(u > -0.3, 0.0, -1e10), 0 * u))] * 8,
    "waves": [families.measured(2, _wave, -0.6, 0.25)] * 2,
    "cross": [families.measured(2, lambda u, v: (u * v, v, u), 0.0, 0.07)],
    "sixteen modes": [square(centre) for centre in (0.2, -0.1, 0.3, -0.3)],
    "coarse too wide": [line(_ROOT, 0.1)],
    "coarse lacks a tail": [step(0.035)],
    "coarse tilts the modes": [_tilted(0.0)],
    "coarse bends less": [_parabola(0.5, 0.3)],
}
COARSE = {
    "coarse too wide": [line(_ROOT, 0.5)],
    "coarse lacks a tail": [line(_ROOT, 0.092)],
    "coarse tilts the modes": [_tilted(8.0)],
    "coarse bends less": [_parabola(0.47, 0.3)],
}


@contextmanager
def changed(values):
    usual = [(each, dict(vars(each))) for each in RECORDS]
    for record in RECORDS:
        vars(record).update({name: values[name] for name in values.keys() & vars(record).keys()})
    try:
        yield
    finally:
        for record, before in usual:
            vars(record).update(before)


def measure(case, seed, values):
    def built(shapes):
        return families.among_linear_data(shapes, np.random.default_rng(1))

    method, _, case = case.rpartition(": ")
    run_options = {"method": method or "auto", "max_evaluations": BUDGET}
    with changed(values):
        if case in SHAPES:
            coarse = built(COARSE[case]).model if case in COARSE else None
            return judged(built(SHAPES[case]), seed=seed, coarse=coarse, **run_options)
        if (words := case.split())[0] in families.FAMILIES:
            drawn = families.case(words[0], int(words[1]))
            return judged(drawn, seed=seed, **run_options)
        run = calibration.measure(case, seed, **run_options)
    miss, error, scale = np.abs(run["checks"]).T
    return run | {"worst": (miss / error)[miss > FAR_DEVIATIONS * scale].max(initial=0)}


def summary(ledger, case, values):
    runs = [ledger.case(f"ablation {case} {values} {s}", measure, case, s, values) for s in SEEDS]
    return (
        sum(run["converged"] for run in runs),
        np.mean([run["evaluations"] for run in runs]),
        max((run["worst"] for run in runs if run["converged"]), default=0),
    )


def ablation(ledger, names):
    rows = []
    for name in names or TRIALS:
        off, case = TRIALS[name]
        converged, cost, worst = zip(
            summary(ledger, case, {}), summary(ledger, case, {name: off}), strict=True
        )
        rows.append(
            {
                "option": name,
                "value": next(f"{vars(r)[name]:g}" for r in RECORDS if name in vars(r)),
                "changed to": f"{off:g}",
                "case": case,
                f"converged, of {len(SEEDS)}": "{} → {}".format(*converged),
                "mean evaluations": "{:,.0f} → {:,.0f}".format(*cost),
                "worst, in errors": "{:.1f} → {:.1f}".format(*worst),
            }
        )
    ledger.table("ablation", rows)
