"""What the experiments share: their flags, and an output folder that keeps each finished run."""

import argparse
import warnings
import zlib
from pathlib import Path

import numpy as np
from ledger import Ledger, cell

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.inference.estimate.diagnostics import true_errors
from hippylib_psvgd.parallel import limited_threads, world

LABELS = {
    "svgd": "SVGD",
    "paper": "the paper's pSVGD",
    "ours": "default pSVGD",
    "auto": "default",
    "dili": "DILI MCMC",
}
VARIANTS = {
    "paper": {"method": "psvgd", "kernel": psvgd.gaussian_kernel},
    "ours": {"method": "psvgd"},
}
COMPARED = ("svgd", "paper", "ours", "auto")


class Experiment(Ledger):
    def __init__(self, name, description, **flags):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small size, to try it out")
        parser.add_argument(
            "--output", type=Path, help=f"default out-{name}; runs there are reused"
        )
        for flag, options in flags.items():
            parser.add_argument(f"--{flag}", **options)
        self.arguments = parser.parse_args()
        self.quick = self.arguments.quick
        folder = self.arguments.output or Path(f"out-{name}")
        super().__init__(folder / "quick" if self.quick else folder, world())
        self._of_data = _mark(getattr(self.arguments, "data", None))
        self._threads = limited_threads()
        warnings.simplefilter("ignore", psvgd.ConvergenceWarning)  # The tables say it.
        if self.speaks and "data" in flags and self.arguments.data is None:
            print("No --data were given, so they are simulated from the model.")

    def case(self, name, *arguments, **options):
        return super().case(name + self._of_data, *arguments, **options)

    def sample(self, model, **options):
        options |= VARIANTS.get(options.get("method"), {})
        if self.quick:
            options |= {"n_particles": 16, "max_evaluations": 200}
        # The methods are compared by their evaluations, so all keep to one level.
        return psvgd.sample(model, coarse=False, progress=False, **options)

    def result(self, name, model, **options):
        """Run once and keep the whole result; a later start loads it."""
        path = self.folder / f"{name}{self._of_data}.h5"
        self.case(name, lambda: self.sample(model, **options).save(path, overwrite=True))
        return psvgd.load(path, model)

    def save(self, figure, name):
        if self.speaks:
            plots.save(figure, self.folder / f"{name}.png")


def _mark(data):
    """Return what tells the runs on these data from those on others of the same name."""
    if data is None:
        return ""
    files = [path for path in (data, *sorted(data.glob("*"))) if path.is_file()]
    return f"-{data.stem}-{zlib.crc32(b''.join(path.read_bytes() for path in files)):08x}"


def cost(result):
    return {"rank": result.rank, "evaluations": result.n_evaluations, "seconds": result.seconds}


def errors(*moments):
    return {f"{name} error": error for name, error in true_errors(*moments).items()}


def median_and_range(trials):
    """Each figure's median over the trials, with its least and greatest value in brackets."""
    ends = {name: np.quantile([each[name] for each in trials], [0.5, 0, 1]) for name in trials[0]}
    return {name: "{} ({} to {})".format(*map(cell, ends[name])) for name in ends}
