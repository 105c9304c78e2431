"""What `.ci/slurm` asks of the manual's batch scripts, once Slurm runs."""

import re
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

import hippylib_psvgd as psvgd

HERE = Path(__file__).resolve().parent
OWN_SCRIPT = ["python", HERE / "slurm_job.py"]
COMMAND = ["psvgd", "elliptic", "--cells=12", "--tolerance=0.006", "--checkpoint=run.ckpt"]
COMMAND += ["--output=."]
PATIENCE = 300
"""Seconds to wait for any one event. Slurm looks at time limits every 30."""


def call(*command, **options):
    words = list(map(str, command))
    return subprocess.run(words, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def batch_scripts():
    """Return the manual's scripts by their launcher, changed as it says for MPICH."""
    manual = (HERE.parent / "docs" / "clusters.md").read_text("utf-8")
    if "HYDRA" in call("mpirun", "--version"):
        manual = manual.replace("--mpi=pmix", "--mpi=pmi2")
    scripts = re.findall(r"```bash\n(#!/bin/bash\n#SBATCH.*?)```", manual, re.DOTALL)
    return {re.search(r"\b(srun|mpirun) ", script)[1]: script for script in scripts}


class Job:
    """One run in a folder of its own, which may be submitted many times."""

    def __init__(self, name, script, command):
        self.folder, self.script, self.command = Path(name), script, command
        self.folder.mkdir()
        (self.folder / "job.sh").write_text(script)

    def submit(self):
        options = ["--parsable", "--ntasks=2", "--output=log"]
        self.id = call("sbatch", *options, "job.sh", *self.command, cwd=self.folder).strip()

    def update(self, setting):
        call("scontrol", "update", f"JobId={self.id}", setting)

    def state(self):
        return call("squeue", "--noheader", "--states=all", "--format=%T", "-j", self.id).strip()

    def log(self):
        return (self.folder / "log").read_text() if self.has("log") else ""

    def has(self, name):
        return (self.folder / name).exists()

    def saved(self):
        """Return the number of evaluations in the checkpoint."""
        if not self.has("run.ckpt"):
            return 0
        with h5py.File(self.folder / "run.ckpt") as file:
            return int(file["count/n_evaluations"][()])

    def require(self, holds, claim):
        if not holds:
            sys.exit(f"{self.log()[-4000:]}\nFAILED: {self.folder}: it is not so that {claim}.")

    def wait_until(self, condition, claim):
        deadline = time.monotonic() + PATIENCE
        while self.state() in ("PENDING", "RUNNING", "COMPLETING") and not condition():
            self.require(time.monotonic() < deadline, f"{claim} within {PATIENCE} s")
            time.sleep(0.2)
        self.require(condition(), f"{claim}; the job is {self.state()}")

    def wait_for_state(self, state):
        self.wait_until(lambda: self.state() == state, f"the job becomes {state}")

    def wait_for_unsaved_work(self):
        (self.folder / "iterated").unlink(missing_ok=True)
        self.wait_until(lambda: self.has("iterated"), "the run goes on")

    def wait_for_resumption(self):
        words = f"resuming after {self.saved():,} evaluations"
        self.wait_until(lambda: words in self.log(), f"the log says '{words}'")

    def report(self, text):
        print(f"{self.folder}: {text}", flush=True)


def uninterrupted(name, script, command):
    job = Job(name, script, command)
    job.submit()
    job.wait_for_state("COMPLETED")
    result = psvgd.load(job.folder / "result.h5")
    job.require("2 x 1 processes" in job.log(), "two processes share the run")
    job.report(f"ended after {result.n_evaluations:,} evaluations.")
    return result


def check_early_signal(job):
    (job.folder / "hold").touch()
    job.submit()
    job.wait_until(lambda: job.has("built"), "the model is built")
    whom = ["--batch"] if "--signal=B:" in job.script else []
    call("scancel", "--signal=USR1", *whom, job.id)
    time.sleep(3)
    (job.folder / "hold").unlink()
    job.wait_for_unsaved_work()
    job.report("survived a SIGUSR1 that came before `sample`.")


def check_warning(job):
    """Bring the time limit so near that the script's own `--signal` is due."""
    job.require(job.saved() == 0, "nothing is saved before the warning")
    lead = int(re.search(r"--signal=.*@(\d+)", job.script)[1])
    job.update(f"TimeLimit={lead // 60}")
    job.wait_until(job.saved, "the warning saves the run")
    job.require(job.state() == "RUNNING", "the job outlives the warning")
    job.report(f"the warning saved {job.saved():,} evaluations.")


def check_stop(job, cause, stop, state):
    before = job.saved()
    stop()
    job.wait_for_state(state)
    job.require(not job.has("result.h5"), f"{cause} comes before the run's end")
    job.require(job.saved() > before, f"{cause} saves the run")
    job.report(f"{cause} saved {job.saved():,} evaluations.")


def check_end(job, expected):
    job.wait_for_resumption()
    job.wait_for_state("COMPLETED")
    found = psvgd.load(job.folder / "result.h5")
    gap = np.abs([found.mean - expected.mean, found.variance - expected.variance]).max()
    job.require(found.n_evaluations == expected.n_evaluations, "no evaluation is lost or added")
    job.require(gap < 1e-8, f"the result is the uninterrupted one; they are {gap:.0e} apart")
    job.report(f"the mean and variance are within {gap:.0e} of the uninterrupted run's.")


def check_own_script(launcher, script):
    expected = uninterrupted(f"{launcher}-script-uninterrupted", script, OWN_SCRIPT)
    job = Job(f"{launcher}-script", script, OWN_SCRIPT)
    (job.folder / "slow").touch()
    check_early_signal(job)
    check_warning(job)
    job.wait_for_unsaved_work()
    check_stop(job, "the time limit", lambda: job.update("TimeLimit=1"), "TIMEOUT")
    for cause, command, state in [
        ("scancel", ["scancel"], "CANCELLED"),
        ("a requeue", ["scontrol", "requeue"], "PENDING"),
    ]:
        job.submit()
        job.wait_for_resumption()
        job.wait_for_unsaved_work()
        check_stop(job, cause, lambda command=command: call(*command, job.id), state)
    (job.folder / "slow").unlink()
    check_end(job, expected)


def check_command(launcher, script):
    expected = uninterrupted(f"{launcher}-psvgd-uninterrupted", script, COMMAND)
    job = Job(f"{launcher}-psvgd", script, COMMAND)
    job.submit()
    job.wait_until(lambda: "warm-up" in job.log(), "the warm-up begins")
    check_stop(job, "scancel", lambda: call("scancel", job.id), "CANCELLED")
    job.submit()
    check_end(job, expected)


def check_plain_srun(script):
    job = Job("srun-without-mpi", re.sub(r" --mpi=\w+", "", script), COMMAND)
    job.submit()
    job.wait_for_state("FAILED")
    job.require("MPI sees each alone" in job.log(), "separate runs are refused")
    job.report("was refused.")


def main(launchers):
    scripts = batch_scripts()
    if unknown := set(launchers) - set(scripts):
        sys.exit(f"FAILED: the manual has no batch script with {', '.join(unknown)}.")
    print(call("sinfo", "--version") + call("mpirun", "--version").splitlines()[0], flush=True)
    for launcher in launchers:
        check_command(launcher, scripts[launcher])
        check_own_script(launcher, scripts[launcher])
    if "srun" in launchers:
        check_plain_srun(scripts["srun"])


if __name__ == "__main__":
    main(sys.argv[1:] or ["srun", "mpirun"])
