"""The output folder: nothing of the user's is lost, and a run goes on where it stopped."""

import os
import time
from pathlib import Path

import pytest
from support import finish, launch

import hippylib_psvgd as psvgd
from hippylib_psvgd.cli import main

SHORT = ["diffusion", "--particles", "16", "--tolerance", "0.2", "--max-evaluations", "300"]
LONGER = [*SHORT[:-1], "100000"]
OUT = Path("out")


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OUT.mkdir()


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        ("elliptic", "fit.csv"),
        ("subsurface", "fields.h5"),
        ("linear", "truth.png"),
        ("membrane", "mean.png"),
        ("logistic", "scores.png"),
        ("covid", "convergence.png"),
    ],
)
def test_a_file_of_the_users_stops_the_run(problem, name, capsys):
    (OUT / name).write_text("mine")
    assert main([problem]) == 2
    assert f"{name} exists already" in capsys.readouterr().err
    assert (os.listdir(OUT), (OUT / name).read_text()) == ([name], "mine")


@pytest.mark.parametrize(("flag", "name"), [("--data", "fit.csv"), ("--mesh", "fields.xdmf")])
def test_an_input_is_never_replaced(flag, name, capsys):
    (OUT / name).write_text("mine")
    assert main(["elliptic", flag, str(OUT / name), "--overwrite"]) == 2
    assert "would write over" in capsys.readouterr().err


def test_an_unconverged_run_goes_on_and_replaces_only_what_it_wrote(capsys):
    assert main(SHORT) == 3
    assert not psvgd.load(OUT / "result.h5").converged
    assert main([*SHORT, "--seed", "1"]) == 2
    (OUT / "bands.png").write_text("annotated")
    assert main(LONGER) == 2
    assert "bands.png exists already. " in capsys.readouterr().err
    (OUT / "bands.png").rename(OUT / "mine.png")
    assert main(LONGER) == 0
    assert "resuming" in capsys.readouterr().err
    assert not [*OUT.glob("checkpoint*"), *OUT.glob(".*")]
    assert main(LONGER) == 2


def test_a_killed_run_goes_on_and_is_in_no_other_runs_way(capsys):
    Path("u.csv").write_text("t,value,noise\n0.5,0.9,0.1\n1,1.1,0.1\n")
    flags = ["--data", "u.csv", "--checkpoint-interval", "0.001"]
    process = launch("-m", "hippylib_psvgd", *LONGER, *flags, "--tolerance", "0.001")
    while not (kept := [*OUT.glob("checkpoint-*.h5")]) and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    finish(process, status=-9)

    table, before = Path("u.csv").read_text(), kept[0].read_bytes()
    Path("u.csv").write_text(table.replace("0.9", "0.8"))
    assert main([*SHORT, *flags[:2]]) == 3
    assert "resuming" not in capsys.readouterr().err
    Path("u.csv").write_text(table)
    kept[0].write_bytes(before[:-1])
    assert main([*LONGER, *flags[:2], "--overwrite"]) == 2
    assert "To begin again, delete that file" in capsys.readouterr().err
    kept[0].write_bytes(before)
    assert main([*LONGER, *flags[:2], "--overwrite"]) == 0
    assert "resuming" in capsys.readouterr().err
