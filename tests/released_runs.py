"""The runs behind the files in `released/`.

`python tests/released_runs.py [RUN ...]` adds those of the present format, and replaces none.
"""

import copy
import dataclasses
import lzma
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, LinearGaussian, Separable, sample, skewed

from hippylib_psvgd.storage import checkpoint
from hippylib_psvgd.storage.layouts import FORMAT_VERSION

FOLDER = ROOT / "tests/released"
LINEAR, SKEWED = LinearGaussian(size=4, n_observations=2), Separable(skewed, size=2)
WIDER = Separable(lambda x: [part / 1.2 for part in skewed(x)], size=2)
OBSERVED = LinearGaussian(size=4, n_observations=30)
CHAINS = {"n_particles": 8, "tolerance": 0.03, "quantities": {"sum": np.sum}}


RUNS = {
    "": {"model": LINEAR.model, "n_particles": 8},
    "psvgd": {"model": LINEAR.model, "n_particles": 8, "method": "psvgd"},
    "skewed": {"model": SKEWED.model, **CHAINS},
    "skewed-coarse": {"model": SKEWED.model, "coarse": WIDER.model, **CHAINS},
    "with-laplace": {"model": LINEAR.model, "n_particles": 8, "method": "laplace"},
    "with-transport": {"model": LINEAR.model, "n_particles": 32, "method": "transport"},
    "with-svgd": {"model": LINEAR.model, "n_particles": 8, "method": "svgd", "max_iterations": 9},
    "with-dili": {"model": SKEWED.model, "method": "dili", "tolerance": 0.1},
    "with-noise": {"model": OBSERVED.model, "noise": "unknown", "tolerance": 0.1},
    "with-prior_scale": {"model": OBSERVED.model, "prior_scale": "unknown", "tolerance": 0.1},
}
"""The arguments of `sample`, by the words that follow the version in a file's name."""
RESULTS = ("", "skewed-coarse")


def arguments_of(path):
    words = path.stem.partition("-")[2]
    return RUNS[max((name for name in RUNS if words.startswith(name)), key=len)]


def classes_in(value):
    """Return the names of the dataclasses in a tree."""
    if isinstance(value, list):
        return frozenset().union(*map(classes_in, value))
    if not dataclasses.is_dataclass(value):
        return frozenset()
    members = [getattr(value, field.name) for field in dataclasses.fields(value)]
    return classes_in(members) | {type(value).__name__}


def stages_of(arguments):
    """Run, and return the result and the last checkpoint that holds each set of classes."""
    stages = {}

    def keep(_, run, grid):
        stages[classes_in(run)] = copy.deepcopy(run), grid

    with pytest.MonkeyPatch.context() as patch, tempfile.TemporaryDirectory() as folder:
        patch.setattr(checkpoint, "write_run", keep)
        result = sample(**arguments, checkpoint=Path(folder, "unused"), checkpoint_interval=0)
    return result, stages


def unused(*words, suffix):
    path = FOLDER / ("-".join(filter(None, [f"v{FORMAT_VERSION}", *words])) + suffix)
    if path.exists():
        sys.exit(f"{path} exists, and a released file is never written again.")
    print(path.name)
    return path


def add_a_run_on_levels():
    import level_models

    level_models.coarsen_small_meshes()
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "run.ckpt"), Path(folder, "run.h5")
        sample(level_models.layered(16), tolerance=0.05, checkpoint=paths[0]).save(paths[1])
        for path in paths:
            unused("levels", suffix=f"{path.suffix}.xz").write_bytes(
                lzma.compress(path.read_bytes())
            )


def main(names):
    """Keep few checkpoints, which between them hold every class that the runs go through."""
    held = set()
    if "levels" in names:
        add_a_run_on_levels()
    for name in (each for each in names if each in RUNS):
        result, stages = stages_of(RUNS[name])
        if name in RESULTS:
            result.save(unused(name, suffix=".h5"))
        for number, (classes, stage) in reversed(list(enumerate(stages.items()))):
            if not classes <= held:
                checkpoint.write_run(unused(name, str(number), suffix=".ckpt"), *stage)
                held |= classes


if __name__ == "__main__":
    main(sys.argv[1:] or [*RUNS, "levels"])
