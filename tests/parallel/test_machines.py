"""Launchers, limits, signals and shared caches, as clusters have them."""

import os
import resource
import signal
from pathlib import Path

import pytest
from support import command, run

import hippylib_psvgd as psvgd
from hippylib_psvgd.parallel import available_memory, world
from hippylib_psvgd.parallel.memory import node_memory
from hippylib_psvgd.parallel.signals import survive_checkpoint_signal


def set_environment(monkeypatch, settings):
    world()  # MPI starts before it can see the settings.
    for setting in settings.split():
        monkeypatch.setenv(*setting.split("="))


@pytest.mark.parametrize(
    "setting", ["SLURM_STEP_NUM_TASKS=4", "PMI_SIZE=2", "OMPI_COMM_WORLD_SIZE=2"]
)
def test_a_launcher_that_mpi_does_not_hear_is_refused(monkeypatch, setting):
    set_environment(monkeypatch, setting)
    with pytest.raises(psvgd.InputError, match=f"{setting}.*srun --mpi=pmix"):
        world()


@pytest.mark.parametrize(
    "settings",
    [
        "SLURM_NTASKS=64 SLURM_STEP_NUM_TASKS=1",
        "SLURM_NTASKS=64",
        "SLURM_ARRAY_TASK_ID=3 SLURM_ARRAY_TASK_COUNT=9 SLURM_STEP_NUM_TASKS=1",
        "SLURM_STEP_NUM_TASKS=4 OMPI_COMM_WORLD_SIZE=1",
        "SLURM_STEP_NUM_TASKS=4 SLURM_PTY_PORT=4000",
        "SLURM_STEP_NUM_TASKS=4 PSVGD_INDEPENDENT_TASKS=1",
    ],
)
def test_a_process_that_is_meant_to_be_alone_runs(monkeypatch, settings):
    set_environment(monkeypatch, settings)
    assert world().size == 1


def test_the_command_writes_nothing_under_a_mismatched_launcher(tmp_path):
    output = command("membrane", env={"SLURM_STEP_NUM_TASKS": "4"}, cwd=tmp_path, status=2)
    assert "MPI sees each alone" in output
    assert not list(tmp_path.iterdir())


def test_a_script_that_imports_mpi4py_before_dolfin_exits_cleanly():
    script = """
from mpi4py import MPI
import dolfin as dl
import hippylib_psvgd
vector = dl.PETScVector(MPI.COMM_WORLD, 5)
from slepc4py import SLEPc
print(vector.size())
"""
    assert run("-c", script).split() == ["5"]


def test_ulimit_leaves_what_the_process_has_not_yet_mapped():
    before = resource.getrlimit(resource.RLIMIT_AS)
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * os.sysconf("SC_PAGE_SIZE")
    resource.setrlimit(resource.RLIMIT_AS, (mapped + 300_000_000, before[1]))
    try:
        found = available_memory(None)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)
    assert found == pytest.approx(3e8, rel=0.02)


CONTROL_GROUPS = {
    "version 2": {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/memory.max": "9000\n",
        "sys/fs/cgroup/job/memory.current": "7000\n",
        "sys/fs/cgroup/job/memory.stat": "anon 6500\nactive_file 100\ninactive_file 400\n",
    },
    "version 2, throttled": {
        "proc/self/cgroup": "0::/job\n",
        "sys/fs/cgroup/job/memory.max": "20000\n",
        "sys/fs/cgroup/job/memory.high": "9000\n",
        "sys/fs/cgroup/job/memory.current": "7000\n",
        "sys/fs/cgroup/job/memory.stat": "inactive_file 500\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/job\n",
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "10\n",
        "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "9000\n",
        "sys/fs/cgroup/memory/job/memory.usage_in_bytes": "7000\n",
        "sys/fs/cgroup/memory/job/memory.stat": "inactive_file 7\ntotal_inactive_file 500\n",
    },
}


@pytest.mark.parametrize("version", CONTROL_GROUPS)
def test_a_control_group_leaves_its_limit_less_what_it_cannot_drop(tmp_path, version):
    for name, text in CONTROL_GROUPS[version].items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert node_memory(tmp_path) == 9000 - 7000 + 500


def test_sigusr1_is_survived():
    script = """
import signal
from hippylib_psvgd.parallel.signals import survive_checkpoint_signal
signal.signal(signal.SIGUSR1, signal.SIG_DFL)
survive_checkpoint_signal()
signal.raise_signal(signal.SIGUSR1)
print("alive")
"""
    assert "alive" in run("-c", script)


def test_the_users_own_handler_of_sigusr1_stays():
    before = signal.signal(signal.SIGUSR1, print)
    survive_checkpoint_signal()
    assert signal.signal(signal.SIGUSR1, before) is print


def test_a_module_that_fills_a_cache_is_imported_by_one_process_first(tmp_path):
    (tmp_path / "stamping.py").write_text("""
import os, time
if not os.path.exists("stamp"):
    print("filling")
    time.sleep(0.5)
    open("stamp", "w").close()
""")
    script = "from hippylib_psvgd.parallel import *; import_in_turn('stamping', world())"
    assert run("-c", script, ranks=3, cwd=tmp_path).count("filling") == 1
