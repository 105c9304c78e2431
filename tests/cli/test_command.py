"""The psvgd command, with real files."""

import json
import os
import pty
from contextlib import suppress

import dolfin as dl
import numpy as np
import pytest
from support import ROOT, command, finish, launch

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.cli import main
from hippylib_psvgd.cli.arguments import parse
from hippylib_psvgd.cli.folder import SHARED_FILES
from hippylib_psvgd.problems.diffusion import NOISE, TIMES, Diffusion, path
from hippylib_psvgd.problems.meshes import read_mesh
from hippylib_psvgd.storage.h5 import h5py

AQUIFER = ROOT / "meshes" / "aquifer.xdmf"
WELLS = "x;y;value\n0,5;0,25;0,31\n0,4;0,8;0,74\n0,7;0,4;0,45\n"


def test_elliptic_runs_on_the_users_mesh_and_wells_and_writes_everything(tmp_path):
    (tmp_path / "wells.csv").write_text(WELLS, encoding="utf-16")
    out, files = tmp_path / "out", ["--mesh", AQUIFER, "--observations", tmp_path / "wells.csv"]
    output = command(
        "elliptic", *files, "--noise", 0.04, "--tolerance", 0.1, "--output", out, ranks=2
    )
    assert output.count("auto: converged") == 1
    assert "simulated" not in output
    summary, result = json.loads((out / "summary.json").read_text()), psvgd.load(out / "result.h5")
    assert summary["converged"]
    assert summary["n_observations"] == 3
    assert summary["seconds"] > 0
    assert (summary["n_evaluations"], summary["rank"]) == (result.n_evaluations, result.rank)
    for name in ("mean", "standard_deviation", "spectrum", "convergence"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert 'Name="standard_deviation"' in (out / "fields.xdmf").read_text()
    with h5py.File(out / "fields.h5") as file:
        assert np.allclose(np.sort(file["VisualisationVector/0"][:, 0]), np.sort(result.mean))

    before = (out / "result.h5").read_bytes()
    refusal = command("elliptic", "--output", out, ranks=2, status=2)
    assert refusal.count("exists already") == 1
    assert (out / "result.h5").read_bytes() == before


def test_the_command_runs_the_papers_psvgd(tmp_path, capsys):
    flags = ["diffusion", "--paper-kernel", "--particles", "16", "--output", str(tmp_path)]
    assert main(flags) == 2
    assert "needs --method psvgd" in capsys.readouterr().err
    assert main([*flags, "--method", "psvgd", "--max-iterations", "3"]) == 3
    assert all("step_norm" in row for row in psvgd.load(tmp_path / "result.h5").history)


@pytest.mark.parametrize(
    ("arguments", "figure"),
    [
        (["linear", "--cells", "8", "--dimension", "2"], "mean"),
        (["linear", "--cells", "16", "--stock", "--max-evaluations", "60"], "mean"),
        (["elliptic", "--cells", "3", "--dimension", "3", "--iterative"], "mean"),
        (["membrane", "--method", "svgd"], "mean"),
        (["diffusion", "--method", "dili"], "bands"),
        (["logistic", "--prior", "uniform", "--method", "psvgd"], "scores"),
        (["covid", "--days", "30", "--method", "transport"], "bands"),
    ],
)
def test_every_subcommand_runs_on_simulated_data_and_says_so(arguments, figure, tmp_path, capsys):
    short = ["--particles", "16", "--max-evaluations", "300", "--output", str(tmp_path)]
    status = main([arguments[0], *short, *arguments[1:]])
    assert "simulated" in capsys.readouterr().err
    assert (tmp_path / f"{figure}.png").exists()
    summary = json.loads((tmp_path / "summary.json").read_text(), parse_constant=pytest.fail)
    assert status == (0 if summary["converged"] else 3)
    guarded = {*SHARED_FILES, *parse(arguments, quiet=False).files}
    assert {
        each.name for each in tmp_path.glob("[!.]*") if "checkpoint" not in each.name
    } <= guarded
    assert summary["simulated_data"]
    assert summary["n_observations"] > 0


def summary_of(folder, arguments):
    assert main([*arguments.split(), "--tolerance", "0.1", "--output", str(folder)]) == 0
    return json.loads((folder / "summary.json").read_text())


def test_a_bad_fit_suggests_an_unknown_noise_and_that_fits(tmp_path, capsys):
    stated = summary_of(tmp_path / "stated", "covid --days 30")
    assert stated["converged"]
    assert "--noise unknown" in capsys.readouterr().err
    inferred = summary_of(tmp_path / "inferred", "covid --days 30 --noise unknown")
    assert inferred["converged"]
    assert inferred["fit"]["ok"]
    assert inferred["hyperparameters"]["noise"]["mean"] < 0.1


def test_an_unknown_noise_is_that_of_the_daily_counts_and_not_of_their_averages(tmp_path):
    noise = 0.1 * np.random.default_rng(0).standard_normal(21)
    counts = np.round(300 * np.exp(0.08 * np.arange(21) + noise))
    rows = [f"2020-04-{day:02},NY,{count:.0f}" for day, count in enumerate(counts, 1)]
    (table := tmp_path / "ny.csv").write_text(
        "\n".join(["date,state,hospitalizedCurrently", *rows])
    )
    flags = f"covid --data {table} --days 21"
    found = summary_of(tmp_path / "out", flags)["hyperparameters"]["noise"]["mean"]
    assert found == pytest.approx(noise.std(), rel=0.3)


def test_the_noise_of_a_path_is_inferred_unless_it_is_stated(tmp_path):
    problem = Diffusion(noise=0.4)
    np.savetxt(tmp_path / "u.txt", np.column_stack([TIMES[problem.steps], problem.values]))
    summary = summary_of(tmp_path, f"diffusion --data {tmp_path}/u.txt")
    errors = problem.values - path(problem.truth)[problem.steps]
    assert NOISE * summary["hyperparameters"]["noise"]["mean"] == pytest.approx(
        errors.std(), rel=0.3
    )


def test_a_robust_fit_leaves_a_wild_well_alone(tmp_path):
    points = np.random.default_rng(0).uniform(0.1, 0.9, (20, 2))
    values = points[:, 1] + 0.3 * (np.arange(20) == 7)
    np.savetxt(tmp_path / "wells.txt", np.column_stack([points, values]))
    summary_of(tmp_path, f"elliptic --cells 8 --data {tmp_path}/wells.txt --noise 0.01 --robust")
    fit = np.genfromtxt(tmp_path / "fit.csv", delimiter=",", names=True)
    assert abs(fit["residual_over_noise"][7]) == pytest.approx(30, abs=3)


def test_the_command_builds_a_coarse_level_for_a_fine_mesh(tmp_path):
    summary = summary_of(tmp_path, "elliptic --cells 64")
    assert summary["converged"]
    assert summary["n_evaluations"] < 600 < summary["n_coarse_evaluations"]


def test_logistic_learns_the_users_own_table(tmp_path):
    features = np.random.default_rng(0).normal(size=(200, 2)) * [1000, 1]
    rows = [f"{a},{b},{'ill' if a > 1000 * b else 'well'}\n" for a, b in features]
    (tmp_path / "cases.csv").write_text("a,b,outcome\n" + "".join(rows))
    data = ["--data", str(tmp_path / "cases.csv"), "--label", "outcome"]
    assert main(["logistic", *data, "--tolerance", "0.05", "--output", str(tmp_path)]) == 0
    assert json.loads((tmp_path / "summary.json").read_text())["accuracy"] >= 0.9


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mesh = dl.UnitSquareMesh(3, 3)
    dl.File("good.xml") << mesh
    with dl.XDMFFile("heavy.xdmf") as file:
        file.write(mesh)
    os.truncate("heavy.h5", 1000)
    mesh.rotate(30)
    dl.File("tilted.xml") << mesh
    text = (tmp_path / "good.xml").read_text()
    for name, content in {
        "cut.xml": text[:700],
        "wild.xml": text.replace('v2="5"', 'v2="500"'),
        "cut.xdmf": AQUIFER.read_text()[:3000],
        "outside.csv": "x,y,value\n0.5,0.5,0.5\n1.25,0.5,0.5\n",
        "noisy.csv": "x,y,value,noise\n0.5,0.5,0.5,0.1\n",
        "file": "",
    }.items():
        (tmp_path / name).write_text(content)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            "--observations outside.csv",
            "line 3: the point (1.25, 0.5) lies outside the mesh, which",
        ),
        ("--observations absent.csv", "absent.csv: No such file"),
        ("--observations noisy.csv --noise 1", "has a noise column"),
        ("--mesh cut.xml", "cut.xml, line"),
        ("--mesh cut.xdmf", "cut short"),
        ("--mesh heavy.xdmf", "'heavy.h5' is missing or cut short"),
        ("--mesh wild.xml", "names a vertex"),
        ("--mesh absent.xdmf", "No such file"),
        ("--mesh noisy.csv", "must be an .xdmf"),
        ("--mesh tilted.xml", "no level bottom edge"),
        ("--output file/out", "cannot write"),
        ("--output /proc/psvgd", "cannot write"),
        ("--checkpoint file", "not a checkpoint"),
        ("--cells 5000", "cells must be 2 to 1024"),
        ("--cells 1024 --particles 16000", "GB on each rank"),
        ("--particles 100000", "from 8 to 16,384"),
        ("--coarse-cells 8", "fewer than --cells"),
        ("--mesh-ranks 3", "do not divide"),
    ],
)
def test_bad_input_is_named_before_any_sampling(files, arguments, message, capsys):
    assert main(["elliptic", "--cells", "8", *arguments.split()]) == 2
    output = capsys.readouterr().err
    assert message in output
    assert "evaluations" not in output


def test_a_dolfin_xml_mesh_is_read(files):
    assert read_mesh("good.xml").num_cells() == 18


@pytest.mark.parametrize("name", ["MESH.XML", "MESH.XML.GZ", "MESH.XDMF"])
def test_a_mesh_is_read_whatever_the_case_of_its_extension(tmp_path, name):
    mesh, written = dl.UnitSquareMesh(3, 2), tmp_path / name.lower()
    if name.endswith("XDMF"):
        with dl.XDMFFile(str(written)) as file:
            file.write(mesh)
    else:
        dl.File(str(written)) << mesh
    read = read_mesh(written.rename(tmp_path / name))
    assert read.coordinates()[read.cells()] == pytest.approx(mesh.coordinates()[mesh.cells()])


def test_bad_input_under_mpirun_is_said_once_with_status_2(files):
    for arguments, message in [
        ("--noise=0", "positive number"),
        ("--data=outside.csv", "outside the"),
    ]:
        output = command("elliptic", "--cells=2", arguments, ranks=3, status=2)
        assert output.count(message) == 1
        assert "Traceback" not in output


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_terminal_gets_a_bar_with_the_time_remaining(tmp_path, ranks):
    screen, terminal = pty.openpty()
    arguments = ["-m", "hippylib_psvgd", "diffusion", "--output", tmp_path]
    process, shown = launch(*arguments, ranks=ranks, stdout=terminal, stderr=terminal), b""
    os.close(terminal)
    with suppress(OSError):
        while chunk := os.read(screen, 4096):
            shown += chunk
    finish(process)
    assert b"%|" in shown
    assert b"remaining" in shown


def test_users_text_in_a_figure_stays_text(tmp_path):
    figure, (axes,) = plots.panels()
    plots.band(axes, [0, 1], np.eye(2), r"$\nonsense{$")
    plots.save(figure, tmp_path / "band.png")
    assert axes.get_title() == r"$\nonsense{$"
