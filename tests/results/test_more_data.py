"""A run that starts from the result of a part of its data."""

import numpy as np
from support import sample

import hippylib_psvgd as psvgd
from hippylib_psvgd.problems import elliptic

LINE = np.linspace(-6, 6, 4001)


def two_peaks(data, size=4):
    """The first datum is of x², so there are two modes. Any others are of x."""

    def function(m):
        slopes = np.append(2 * m[0], np.ones(len(data) - 1))
        values = np.append(m[0] ** 2, np.full(len(data) - 1, m[0]))
        return values, lambda weights: np.eye(size)[0] * (weights @ slopes)

    noise = np.append(0.3, np.full(len(data) - 1, 3.0))
    return psvgd.forward_model(function, psvgd.GaussianPrior(np.zeros(size), 1.0), data, noise)


def test_the_modes_are_taken_over_from_a_file_and_weighed_anew(tmp_path):
    sample(two_peaks([3.0]), tolerance=0.05).save(tmp_path / "first.h5")
    first = psvgd.load(tmp_path / "first.h5")
    found = sample(two_peaks([3.0, 2.0, 1.0]), tolerance=0.05, start=first)
    costs = LINE**2 + ((LINE**2 - 3) / 0.3) ** 2 + ((LINE - 2) ** 2 + (LINE - 1) ** 2) / 9
    assert found.converged
    assert found.summary()["mode_search"] is None
    assert (
        abs(found.mean[0] - np.average(LINE, weights=np.exp(-costs / 2))) < 4 * found.mean_error[0]
    )
    for other in (
        two_peaks([3.1, 2.0]),
        two_peaks([3.0, 20.0]),
        psvgd.robust(two_peaks([3.0, 2.0])),
    ):
        assert sample(other, tolerance=0.1, start=first).summary()["mode_search"]


def test_on_levels_only_the_new_wells_take_adjoint_solves():
    whole = elliptic.build(64)
    data = {"points": whole.points[:46], "values": whole.values[:46], "noise": whole.noise}
    first = sample(elliptic.build(64, **data), tolerance=0.1)
    found = sample(whole, tolerance=0.1, start=first, seed=1)
    assert found.converged
    assert found.summary()["levels"] == first.summary()["levels"]
    assert found.n_evaluations < first.n_evaluations - 30
    gap = (found.mean - first.mean).norm("l2") / first.variance.sum() ** 0.5
    assert gap < 0.3
