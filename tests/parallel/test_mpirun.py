"""Real runs under mpirun."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import SCRIPTS, command, finish, launch, run

import hippylib_psvgd as psvgd
from hippylib_psvgd.backends.dolfin import fenics


def results(folder, kind, ranks, ranks_per_mesh, methods):
    folder.mkdir()
    output = run(SCRIPTS / "ranks.py", kind, ranks_per_mesh, folder, *methods, ranks=ranks)
    assert "Slepc" not in output
    assert "ERROR" not in output
    return [psvgd.load(folder / f"{method}.h5") for method in methods]


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        assert one.n_evaluations == other.n_evaluations
        assert one.rank == other.rank
        for name in ("particles", "mean", "variance"):
            pair = getattr(one._record, name), getattr(other._record, name)
            assert np.allclose(*pair, rtol=1e-5, atol=1e-5), (one.method, name)
        for name in ("covariance_trace", "information_gain"):
            assert one.summary()[name] == pytest.approx(other.summary()[name], rel=1e-4)


METHODS = ["auto", "laplace", "transport", "psvgd", "paper", "svgd"]


@pytest.fixture(scope="module")
def on_one_rank(tmp_path_factory):
    return results(tmp_path_factory.mktemp("ranks") / "one", "elliptic", 1, 1, METHODS)


@pytest.mark.parametrize(("ranks", "ranks_per_mesh"), [(2, 1), (3, 1), (2, 2), (4, 2)])
def test_any_grid_of_ranks_gives_the_particles_of_one(on_one_rank, tmp_path, ranks, ranks_per_mesh):
    found = results(tmp_path / "many", "elliptic", ranks, ranks_per_mesh, METHODS)
    summary = found[0].summary()
    assert (summary["particle_ranks"], summary["mesh_ranks"]) == (
        ranks // ranks_per_mesh,
        ranks_per_mesh,
    )
    assert_same(found, on_one_rank)


def test_a_stock_script_on_comm_world_gives_the_serial_answer(tmp_path):
    serial, spread = (results(tmp_path / str(n), "stock", n, n, ["transport"]) for n in (1, 3))
    assert spread[0].summary()["path"].startswith("tuned solves")
    assert_same(spread, serial)


def test_a_time_dependent_model_runs_on_particle_ranks(tmp_path):
    serial, spread = (results(tmp_path / str(n), "heat", n, 1, ["transport"]) for n in (1, 2))
    assert_same(spread, serial)


def test_more_ranks_than_particles_or_parameters_give_the_serial_answer(tmp_path):
    methods = ["two", "auto", "svgd", "dili"]
    serial, spread = (results(tmp_path / str(n), "array", n, 1, methods) for n in (1, 4))
    assert_same(spread[:3], serial[:3])
    assert spread[3].to_arviz().posterior.sizes["chain"] == 4


@pytest.mark.parametrize(
    "trouble", ["exception", "while others work", "everywhere", "in a mesh solve", "after"]
)
def test_an_exception_ends_all_ranks_with_one_traceback(trouble):
    # Were any rank left waiting, or asleep for its ten minutes, this would time out.
    output = finish(launch(SCRIPTS / "trouble.py", trouble, ranks=3), status=1, timeout=150)
    assert output.count("Traceback") == 1
    assert 'KeyError: "the user\'s own mistake"' in output


def test_bad_input_on_one_rank_is_raised_on_every_rank():
    assert run(SCRIPTS / "trouble.py", "bad input", ranks=3).count("caught: n_particles") == 3


def test_ranks_with_unlike_data_are_refused():
    assert "runs another problem" in run(SCRIPTS / "trouble.py", "unlike data", ranks=2, status=1)


def test_a_collective_call_on_one_rank_is_an_error_and_not_a_hang():
    assert "every rank must make this call" in run(
        SCRIPTS / "trouble.py", "alone", ranks=2, status=1
    )


def test_slow_particles_are_shared_out_by_their_cost():
    blind, informed = map(float, run(SCRIPTS / "uneven.py", ranks=2).split())
    assert blind > 0.9
    assert informed < 0.65


def test_a_cold_compile_cache_works_under_mpirun(tmp_path):
    cold = {name: tmp_path / name for name in ("DIJITSO_CACHE_DIR", "XDG_CACHE_HOME")}
    # All forms are compiled anew; of hIPPYlib's five C++ modules, to save minutes, one is.
    warm = Path(os.environ.get("DIJITSO_CACHE_DIR", fenics._default_cache())) / "lib"
    (cold["DIJITSO_CACHE_DIR"] / "lib").mkdir(parents=True)
    for module in sorted(warm.glob("dolfin_cpp_module*"), key=lambda p: p.stat().st_size)[1:]:
        shutil.copy(module, cold["DIJITSO_CACHE_DIR"] / "lib")
    output = command("linear", "--cells", 16, "--output", tmp_path / "out", ranks=2, env=cold)
    assert "auto: converged" in output
    assert output.count("compiling the model's forms") == 1
    assert "FFC" not in output
    assert "quadrature" not in output
    assert "\r" not in output
    assert "\x1b" not in output


def test_ranks_can_store_one_compiled_form_at_the_same_time(tmp_path):
    script = """
import hippylib_psvgd
from dijitso.system import store_textfile
from mpi4py import MPI
for number in range(500):
    MPI.COMM_WORLD.Barrier()
    store_textfile(str(number), f"the log of rank {MPI.COMM_WORLD.rank}")
"""
    finish(launch("-m", "mpi4py", "-c", script, ranks=4, cwd=tmp_path))
    assert sorted(int(path.name) for path in tmp_path.iterdir()) == list(range(500))
    assert all(path.read_text().startswith("the log of") for path in tmp_path.iterdir())


def test_a_model_on_a_shared_mesh_is_freed_by_all_ranks_together():
    script = """
import gc, weakref
import dolfin as dl, models
from hippylib_psvgd.backends import as_problem
def used_and_dropped():
    model = models.plain(models.square(dl.MPI.comm_world), points=[[0.3, 0.1], [0.6, 0.6]])
    as_problem(model, accelerate=False)
    return weakref.ref(model)
first = used_and_dropped()
gc.collect()  # By itself, this comes at another time on each rank.
assert first() is not None
used_and_dropped()
assert first() is None
print("freed together")
"""
    assert run("-c", script, ranks=2).count("freed together") == 2


def test_the_fields_of_a_shared_mesh_are_gathered_with_each_vertex_once():
    script = """
import dolfin as dl, numpy as np
from hippylib_psvgd.backends.dolfin.fields import vertex_values
space = dl.FunctionSpace(dl.UnitSquareMesh(4, 4), "P", 1)
x = dl.Function(space).vector()
x.set_local(space.tabulate_dof_coordinates()[:, 0])
x.apply("insert")
vertices, cells, values = vertex_values(space, {"x": x})
assert len(vertices) == 25
assert np.allclose(values["x"], vertices[:, 0])
assert np.allclose(np.abs(np.linalg.det(vertices[cells[:, 1:]] - vertices[cells[:, :1]])), 1 / 16)
print(f"{len(cells)} cells")  # In one piece, or the two processes' words can interleave.
"""
    assert run("-c", script, ranks=2).count("32 cells") == 2
