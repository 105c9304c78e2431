"""Writes that the system refuses, links, and files that have changed since they were written."""

import json
import os
import resource
import signal
from contextlib import contextmanager

import meshio
import numpy as np
import pytest
from support import LinearGaussian, sample

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.cli import main
from hippylib_psvgd.storage.files import write_file
from hippylib_psvgd.storage.h5 import h5py
from hippylib_psvgd.storage.xdmf import write_fields

MODEL = LinearGaussian().model
VERTICES = np.random.default_rng(0).random((900, 2))
CELLS = np.arange(900).reshape(-1, 3)


@pytest.fixture(scope="module")
def result():
    return sample(MODEL, quantities={"sum": np.sum}, tolerance=0.1)


@pytest.fixture
def saved(result, tmp_path):
    result.save(tmp_path / "result.h5")
    return tmp_path / "result.h5"


@contextmanager
def room_for(n_bytes, on_signal=signal.SIG_IGN):
    """Let the kernel refuse writes past this size, as it does on a full disk."""
    limits, usual = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    signal.signal(signal.SIGXFSZ, on_signal)
    resource.setrlimit(resource.RLIMIT_FSIZE, (n_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, usual)


WRITERS = {
    "result.h5": lambda result, path: result.save(path, overwrite=True),
    "fields.h5": lambda _, path: write_fields(path.with_suffix(".xdmf"), VERTICES, CELLS, {}),
    "figure.png": lambda _, path: plots.save(plots.panels()[0], path),
    "summary.json": lambda _, path: write_file(path, b"{}" * 1000),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_write_that_fails_anywhere_leaves_the_old_file_and_no_draft(result, tmp_path, name):
    path = tmp_path / name
    WRITERS[name](result, path)
    size, names = path.stat().st_size, set(os.listdir(tmp_path))
    path.write_bytes(b"old")
    for room in np.linspace(0, size - 1, 7).astype(int):
        with pytest.raises(psvgd.InputError, match=f"cannot write .*{name}"), room_for(room):
            WRITERS[name](result, path)
        assert path.read_bytes() == b"old"
        assert set(os.listdir(tmp_path)) == names


def test_a_checkpoint_that_cannot_be_written_leaves_the_last_one(tmp_path):
    path = tmp_path / "run.ckpt"
    sample(MODEL, checkpoint=path, max_evaluations=100, n_particles=16)
    before = path.read_bytes()
    with pytest.raises(psvgd.InputError, match="cannot write"), room_for(len(before) // 2):
        sample(MODEL, checkpoint=path)
    assert path.read_bytes() == before
    assert os.listdir(tmp_path) == ["run.ckpt"]


def test_what_a_signal_handler_raises_during_a_write_is_not_swallowed(result, saved):
    before = saved.read_bytes()
    with pytest.raises(KeyboardInterrupt), room_for(20_000, signal.default_int_handler):
        result.save(saved, overwrite=True)
    assert saved.read_bytes() == before


@pytest.mark.parametrize("name", WRITERS)
def test_a_link_stays_and_its_target_is_written(result, tmp_path, name):
    link, target = tmp_path / name, tmp_path / "scratch" / "file"
    link.symlink_to("scratch/file")
    WRITERS[name](result, link)
    target.write_bytes(b"old")
    target.chmod(0o640)
    WRITERS[name](result, link)
    assert link.is_symlink()
    assert target.stat().st_size > 1000
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_pipe_and_a_circle_of_links_are_not_replaced(result, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "circle").symlink_to("circle")
    for name in ("pipe", "circle"):
        with pytest.raises(psvgd.InputError, match="not an ordinary file"):
            result.save(tmp_path / name, overwrite=True)


def test_users_may_add_to_a_result_but_not_change_it(result, saved):
    with h5py.File(saved, "r+") as file:
        file["mine/wells"] = np.arange(5)
        file.attrs["site"] = file["mean"].attrs["type"] = "m"
    assert np.array_equal(psvgd.load(saved).particles, result.particles)
    with h5py.File(saved, "r+") as file:
        file["variance"][3] = 0.0
    with pytest.raises(psvgd.InputError, match="checksum is wrong in variance"):
        psvgd.load(saved, MODEL)


@pytest.mark.parametrize("mark", [b"\x89HDF", b"OHDR", b"FRHP", b"FHDB", b"BTHD", b"BTLF"])
def test_damage_to_hdf5s_own_structures_is_refused(saved, mark):
    content = bytearray(saved.read_bytes())
    content[content.index(mark) + 14] ^= 0xF0
    saved.write_bytes(content)
    with pytest.raises(psvgd.InputError, match="result.h5 is cut short, damaged"):
        psvgd.load(saved)


def test_the_reader_meets_no_structure_that_hdf5_leaves_unchecked(result, saved):
    content = bytearray(saved.read_bytes())
    assert [mark for mark in (b"TREE", b"HEAP", b"SNOD") if mark in content] == []
    content[content.index(b"GCOL") + 24] ^= 0xF0  # The heap of the attribute `format`.
    saved.write_bytes(content)
    assert np.array_equal(psvgd.load(saved).particles, result.particles)


def test_h5py_reads_a_result_as_the_manual_says(result, saved):
    with h5py.File(saved) as file:
        assert file.attrs["format"] == "hippylib_psvgd result"
        assert np.array_equal(file["mean"][...], result.mean)
        assert json.loads(file["summary"][()])["n_evaluations"] == result.n_evaluations
        assert json.loads(file["quantities/keys"].asstr()[()]) == ["sum"]


def test_the_command_checks_a_checkpoint_beside_a_result(saved, capsys):
    path = saved.with_name("run.ckpt")
    sample(MODEL, checkpoint=path, tolerance=0.1)
    path.write_bytes(path.read_bytes().replace(b'"MAP"', b'"MOP"'))
    assert main(["linear", "--output", str(saved.parent), "--checkpoint", str(path)]) == 2
    assert "run.ckpt is cut short, damaged" in capsys.readouterr().err


def test_meshio_reads_the_fields(tmp_path):
    write_fields(tmp_path / "f.xdmf", VERTICES, CELLS, {"a<b": VERTICES[:, 0]})
    with meshio.xdmf.TimeSeriesReader(tmp_path / "f.xdmf") as reader:
        points, (cells,) = reader.read_points_cells()
        values = reader.read_data(0)[1]["a<b"]
    assert np.array_equal(points, VERTICES)
    assert np.array_equal(cells.data, CELLS)
    assert np.array_equal(values, VERTICES[:, :1])
