"""A progress bar on a terminal, and plain lines anywhere else."""

from __future__ import annotations

import os
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..inference import Settings

_SECONDS_BETWEEN_LINES = 10.0


class Progress:
    def __init__(self, enabled: bool) -> None:
        self._enabled, self._on_terminal = enabled, _is_terminal()
        self._bar: Any = None
        self._phase, self._last_line = "", 0.0
        self._first: tuple[float, int] | None = None
        self._counts_coarse = False
        self._forecast = 0
        self._announced = 0.0
        """The forecast that was last said to be beyond the budget."""

    def say(self, text: str) -> None:
        if self._enabled:
            self.close()
            print(text, file=sys.stderr, flush=True)

    def show(self, report: dict[str, Any], remaining: int | None, settings: Settings) -> None:
        if not self._enabled:
            return
        if "note" in report:
            self.say(f"psvgd: {report['note']}")
        if "levels" in report:
            self.say(f"psvgd: {_chosen(report['levels'])}")
        coarse, now = report["phase"].startswith("coarse"), time.monotonic()
        done = report["n_coarse_evaluations" if coarse else "n_evaluations"]
        if coarse != self._counts_coarse:
            self._counts_coarse, self._first, self._forecast = coarse, None, 0
        self._forecast = report.get("forecast", self._forecast)
        remaining = max(self._forecast - done, 0) if remaining is None else remaining
        self._first = self._first or (now, done)
        pace = (now - self._first[0]) / max(done - self._first[1], 1)
        if "reachable_tolerance" in report and not 0.5 < self._announced / report["forecast"] < 2:
            self._announced = report["forecast"]
            self.say(_beyond_budget(report, settings, pace))
        counted = "coarse evaluations" if coarse else "evaluations"
        text = f"{counted}, {report['phase']}, misfit {report['misfit']:.4g}"
        if "error" in report:
            text += f", error {report['error']:.2g}"
        if remaining:
            text += f"; needs about {_rounded(done + remaining)}"
        remaining = remaining if coarse else max(min(remaining, settings.max_evaluations - done), 0)
        if pace and remaining:
            text += f", {tqdm.format_interval(pace * remaining)} remaining"
        if self._on_terminal:
            if self._bar is None:
                self._bar = tqdm(total=1, bar_format="{desc}", leave=False, ncols=110, nrows=20)
            bar = "{percentage:3.0f}%|{bar:20}| " if remaining else ""
            self._bar.bar_format = bar + "{n:,} {desc}"
            self._bar.n, self._bar.total = done, done + remaining
            self._bar.set_description_str(text)
        elif report["phase"] != self._phase or now - self._last_line >= _SECONDS_BETWEEN_LINES:
            self._phase, self._last_line = report["phase"], now
            self.say(f"psvgd: {done:,} {text}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None


def _chosen(sizes: list[int]) -> str:
    between = "".join(f"a level of {each:,} and " for each in sizes[1:-1])
    return (
        f"a coarse level of {sizes[0]:,} parameters does the sampling, and {between}the model "
        f"weigh{'s' * (not between)} its draws."
    )


def _beyond_budget(report: dict[str, Any], settings: Settings, pace: float) -> str:
    reachable, forecast = report["reachable_tolerance"], report["forecast"]
    advice = f"Within reach: {reachable:g}." if reachable else "No tolerance is within reach yet."
    return (
        f"psvgd: the tolerance {settings.tolerance:g} will need about {_rounded(forecast)} "
        f"evaluations ({tqdm.format_interval(pace * forecast)}), and max_evaluations is "
        f"{settings.max_evaluations:,}. {advice}"
    )


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"


def _is_terminal() -> bool:
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        # A rank writes to a pipe; what counts is where its launcher writes.
        with suppress(OSError):
            return os.readlink(f"/proc/{_launcher()}/fd/2").startswith(("/dev/pts", "/dev/tty"))
    return False


def _launcher() -> int:
    """Return mpirun's process id. MPICH puts a proxy between it and the ranks."""
    parent = os.getppid()
    name, _, rest = Path(f"/proc/{parent}/stat").read_text(errors="replace").rpartition(")")
    return int(rest.split()[1]) if name.endswith("(hydra_pmi_proxy") else parent
