"""The problems on arrays take a user's numbers as they are, or not at all."""

from dataclasses import replace

import numpy as np
import pytest

from hippylib_psvgd import InputError
from hippylib_psvgd.problems import covid, diffusion, logistic, membrane
from hippylib_psvgd.readers.labelled import Labelled

COUNTS, CASES = covid.simulated(7), Labelled(np.eye(2), np.arange(2.0))


@pytest.mark.parametrize("spoil", [lambda a: np.ma.masked_array(a, True), lambda a: np.add(a, 1j)])
@pytest.mark.parametrize(
    "build",
    [
        lambda spoil: membrane.Membrane(spoil(np.ones(169))),
        lambda spoil: diffusion.Diffusion(noise=spoil(0.1)),
        lambda spoil: covid.Covid(replace(COUNTS, counts=spoil(COUNTS.counts))),
        lambda spoil: logistic.Logistic(replace(CASES, features=spoil(CASES.features)), CASES),
    ],
)
def test_masked_and_complex_numbers_are_refused(build, spoil):
    with pytest.raises(InputError, match="has masked|is complex"):
        build(spoil)


def test_a_code_is_no_measurement_of_the_membrane(tmp_path):
    np.savetxt(tmp_path / "m.txt", np.r_[np.linspace(0, 1, 168), -999])
    with pytest.raises(InputError, match="value 169 is -999, which looks like a no-data code"):
        membrane.read_measurements(tmp_path / "m.txt")
