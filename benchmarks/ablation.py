"""What each setting of `hippylib_psvgd.options` is for: one case, with it and without it."""

from contextlib import contextmanager

import calibration
import families
import numpy as np
import random_shapes
from calibration import FAR_DEVIATIONS, FAR_ERRORS, TOLERANCE

from hippylib_psvgd import options

RECORDS = [each for name, each in vars(options).items() if name.isupper()]
BUDGET, SEEDS = 60_000, range(6)
TRIALS = {}
"""For each option, a value that takes away its effect, and a case."""


@contextmanager
def changed(name, value):
    (record,) = (each for each in RECORDS if hasattr(each, name))
    usual = getattr(record, name)
    object.__setattr__(record, name, value)
    try:
        yield
    finally:
        object.__setattr__(record, name, usual)
