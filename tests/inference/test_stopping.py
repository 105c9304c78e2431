"""Each requirement of the stopping rule, on made-up draws that only it objects to."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter
from support import Separable, sample, skewed

from hippylib_psvgd.inference.estimate.convergence import chain_statistics
from hippylib_psvgd.inference.estimate.draws import Draws
from hippylib_psvgd.inference.estimate.functions import Estimates
from hippylib_psvgd.inference.sample.stopping import Assessment, Requirement, Schedule
from hippylib_psvgd.inference.state import Quantity

RANDOM = np.random.default_rng(0)
INDEPENDENT = RANDOM.normal(size=(400, 64))


def assessment(x=INDEPENDENT, **changes):
    trace, none = np.dstack([-(x**2) / 2, x, -x]), np.zeros((len(x), 64, 0))
    rhat, effective = chain_statistics(Draws(len(x), none, trace, none, np.zeros(0), none))
    return replace(
        Assessment(0.02, 64, len(x), 0.01, 0.01, 0.02, rhat, effective, 0, {}), **changes
    )


def unmet(found):
    return {each for each, growth in found.shortfalls().items() if growth > 1}


def correlated(correlation, n_sweeps):
    noise = np.sqrt(1 - correlation**2) * RANDOM.normal(size=(5000 + n_sweeps, 64))
    return lfilter([1], [1, -correlation], noise, axis=0)[5000:]


def test_independent_draws_meet_every_requirement():
    assert not unmet(assessment())
    assert not assessment().problems()


def test_the_effective_sample_size_is_that_of_an_autoregression():
    effective = assessment(correlated(0.8, 1000)).effective
    assert effective == pytest.approx(64_000 * 0.2 / 1.8, rel=0.4)


def test_chains_that_never_move_are_too_few_draws_however_well_they_agree():
    frozen = np.tile(np.repeat(np.linspace(-2, 2, 8), 8), (50, 1))
    assert unmet(assessment(frozen)) == {Requirement.SAMPLE_SIZE}


def test_superchains_that_remember_their_start_are_seen():
    assert Requirement.RHAT in unmet(assessment(INDEPENDENT + np.tile([0.5, -0.5], 32)))


NOISY = Quantity(Estimates(*np.array([[0.0], [1.0], [0.05], [0.01], [0]])), np.zeros(1))


@pytest.mark.parametrize(
    ("changes", "requirement", "words"),
    [
        ({"variance_error": 0.03}, Requirement.ERROR, "estimated errors"),
        ({"direction_error": 0.1}, Requirement.DIRECTION, "one direction"),
        ({"divergent_share": 0.03}, Requirement.DIVERGENCES, "diverged"),
        ({"quantities": {"flux": NOISY}}, Requirement.QUANTITIES, "'flux'"),
    ],
)
def test_each_figure_beyond_its_limit_is_named(changes, requirement, words):
    found = assessment(**changes)
    assert unmet(found) == {requirement}
    assert words in found.problems()[0]


@pytest.mark.parametrize("growth", [1.0, 3.0, 50.0])
def test_the_tolerance_within_reach_is_the_least_that_the_rule_accepts(growth):
    found = assessment(tolerance=0.001, mean_error=0.033, direction_error=0.09)
    reachable = found.reachable_tolerance(growth)
    assert replace(found, tolerance=reachable).shortfall() <= growth
    assert replace(found, tolerance=0.9 * reachable).shortfall() > growth


def test_too_few_draws_for_predictions_prolong_a_run_and_do_not_fault_it():
    enough = assessment(INDEPENDENT[:10], tolerance=0.012)
    found = replace(enough, n_fitted=160)
    assert unmet(found) == {Requirement.PREDICTIONS}
    assert found.shortfall() == 8 * 160 / 640
    assert not found.problems()
    assert found.reachable_tolerance(1.0) == enough.reachable_tolerance(1.0)


def test_one_lucky_check_does_not_end_a_run():
    schedule, stop = Schedule(10, needed=40.0).after(10, shortfall=0.9)
    assert not stop
    assert schedule.after(schedule.next_check, shortfall=0.9)[1]


def test_a_number_is_advised_only_with_evidence_and_is_then_about_right():
    model, advised = Separable(skewed, informed=4).model, []
    needed = sample(model, tolerance=0.006).n_evaluations
    for budget in (300, 700, 1500, 2500, needed // 2):
        advice = " ".join(sample(model, tolerance=0.006, max_evaluations=budget).warnings)
        if "to about " in advice:
            advised.append(int(advice.split("to about ")[1].split(";")[0].replace(",", "")))
    assert 0 < len(advised) < 5
    assert all(needed / 3 < each < 3 * needed for each in advised)
