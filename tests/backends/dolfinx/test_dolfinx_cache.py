"""FEniCSx's compiled forms, among processes that start together or are killed."""

import json
import signal

import pytest
import support
from fenicsx_support import launch, run

AREA = """
{first}
from dolfinx import fem, mesh
from mpi4py import MPI
import ufl
import hippylib_psvgd as psvgd
square = mesh.create_unit_square({comm}, 2, 2)
print("area %.1f" % fem.assemble_scalar(fem.form(3 * ufl.dx(square))))  # In one piece.
"""
SCRIPTS = {
    "imported first": {"first": "import hippylib_psvgd", "comm": "psvgd.mesh_communicator()"},
    "imported last": {"first": "", "comm": "MPI.COMM_SELF"},
}


def script(kind="imported last"):
    return AREA.format(**SCRIPTS[kind])


def with_compiler(folder, commands):
    """Return an environment with a cache in the folder, and a compiler that first runs these."""
    compiler = folder / "compiler"
    compiler.write_text(f'#!/bin/sh\n{commands}\nexec cc "$@"\n')
    compiler.chmod(0o755)
    return {"CC": str(compiler), "XDG_CACHE_HOME": str(folder / "cache"), "TMPDIR": str(folder)}


@pytest.mark.parametrize("kind", SCRIPTS)
def test_no_process_waits_for_anothers_compiler(tmp_path, kind):
    (tmp_path / "dolfinx_jit_options.json").write_text(json.dumps({"timeout": 1}))
    env = with_compiler(tmp_path, 'case "$*" in *" -c "*) sleep 2;; esac')
    assert run("-c", script(kind), ranks=2, env=env, cwd=tmp_path).count("area 3.0") == 2


def test_a_job_that_was_killed_as_it_compiled_runs_again_and_fills_the_cache(tmp_path):
    killed = launch("-c", script(), env=with_compiler(tmp_path, "kill -9 $PPID"))
    support.finish(killed, -signal.SIGKILL)
    for commands in ("", "exit 1"):
        assert "area 3.0" in run("-c", script(), env=with_compiler(tmp_path, commands))


def test_the_forms_of_plain_dolfinx_programs_are_used_unless_they_are_unfinished(tmp_path):
    plain = script().replace("import hippylib_psvgd as psvgd", "")
    run("-c", plain, env=with_compiler(tmp_path, ""))
    assert "area 3.0" in run("-c", script(), env=with_compiler(tmp_path, "exit 1"))
    (mark,) = tmp_path.glob("cache/fenics/*.c.cached")
    mark.unlink()
    assert "area 3.0" in run("-c", script(), env=with_compiler(tmp_path, ""))
