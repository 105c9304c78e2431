"""The experiments, the tutorial, the benchmarks and the installed package, as users start them."""

import json
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from examples import blocks
from support import ROOT, run

import hippylib_psvgd as psvgd

APPLICATIONS = ROOT / "applications"


def experiments(names, *flags, **options):
    """Run these scripts in one job, whose start takes longer than most of them."""
    script = f"""
import runpy, sys
sys.path.insert(0, {str(APPLICATIONS)!r})
for name in {names}:
    runpy.run_path(f"{{sys.path[0]}}/{{name}}.py", run_name="__main__")
"""
    return run("-c", script, "--quick", *flags, **options)


def test_each_experiment_runs_under_mpirun_and_saves_as_it_goes(tmp_path):
    names = ["linear", "elliptic", "elliptic_scaling", "membrane", "diffusion", "logistic", "covid"]
    output = experiments(names, ranks=2, cwd=tmp_path)
    again = experiments(["linear", "diffusion"], cwd=tmp_path)
    assert "finished" not in again
    n_cases = 0
    for name in names:
        folder = tmp_path / f"out-{name.replace('_', '-')}" / "quick"
        table = (folder / f"{name}.md").read_text("utf-8")
        assert output.count(table) == 1
        assert "nan" not in table
        assert (folder / f"{name}.png").exists()
        assert (table in again) == (name in ("linear", "diffusion"))
        n_cases += len([*folder.glob("*.json")])
    assert output.count("finished") == n_cases >= len(names)


def test_an_experiment_reuses_no_run_on_other_data_of_the_same_name(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(APPLICATIONS)
    from experiment import Experiment

    data = tmp_path / "data.csv"
    monkeypatch.setattr(sys, "argv", ["", "--data", str(data), "--output", str(tmp_path)])
    for text in "12":
        data.write_text(text)
        assert Experiment("a", "", data={"type": Path}).case("read", data.read_text) == text


def test_the_tutorial_prints_and_draws_what_its_page_shows(tmp_path):
    def figures(output):
        pattern = r"permeability: (\S+), with a sampling error of (\S+)\n.*: (\S+); .*: (\S+)"
        return map(float, re.search(pattern, output).groups())

    output = run(APPLICATIONS / "tutorial.py", ranks=2, cwd=tmp_path)
    mean, error, deviation, truth = figures(output)
    shown, shown_error, *_ = figures(blocks("tutorial", "text")[0])
    assert "converged: True" in output
    assert abs(mean - truth) < 3 * deviation
    assert abs(mean - shown) < 4 * (error + shown_error)
    assert len(psvgd.load(tmp_path / "posterior.h5").mean) == 17**2
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    pictures = re.findall(r"figures/(\w+\.png)", page)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))


def test_the_strong_scaling_script_reports_the_papers_timings():
    flags = ["--cells", 8, "--particles", 16, "--iterations", 3]
    figures = json.loads(
        run(ROOT / "benchmarks/strong_scaling.py", *flags, ranks=2).splitlines()[-1]
    )
    assert figures["ranks"] == 2
    assert figures["n_iterations"] == 3
    assert 0 < figures["gradient"] + figures["kernel"] + figures["update"] < figures["seconds"]


def test_the_benchmarks_ensemble_smoother_nears_a_linear_models_closed_form():
    pytest.importorskip("iterative_ensemble_smoother")
    from ensemble_smoother import es_mda
    from references import Reference

    reference = Reference("linear_65")
    # A linear model leaves only the sampling error, which is a few times 1 / √members.
    for is_localised in (False, True):
        mean, variance, _ = es_mda(reference.model, 2000, 4, is_localised, seed=0)
        assert max(reference.errors(mean, variance).values()) < 0.15


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_it_installs_outside_the_checkout_and_runs_from_any_folder(source, tmp_path):
    def call(*command):
        subprocess.run(list(map(str, command)), check=True, cwd=tmp_path, capture_output=True)

    copy, venv = tmp_path / "copy", tmp_path / "venv"
    shutil.copytree(
        ROOT / "hippylib_psvgd",
        copy / "hippylib_psvgd",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "setup.py", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    pip = [sys.executable, "-m", "pip"]
    if source == "wheel":
        call(*pip, "wheel", "--no-deps", "--no-build-isolation", copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = ["git", "-C", copy, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for step in (["init"], ["add", "."], ["commit", "-m", "copy"]):
            call(*git, *step)
        requirement = f"git+file://{copy}"
    call(sys.executable, "-m", "venv", "--system-site-packages", "--without-pip", venv)
    # hIPPYlib and the small dependencies are borrowed; a path file does not bring the checkout.
    (packages,) = venv.glob("lib/python*/site-packages")
    (packages / "borrowed.pth").write_text(site.getsitepackages()[0] + "\n")
    for header in Path(sys.prefix).glob("include/ufc*.h"):  # conda's FFC looks only in sys.prefix.
        shutil.copy(header, venv / "include")
    python = venv / "bin" / "python"
    call(
        python,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--ignore-installed",
        requirement,
    )
    shutil.rmtree(copy)

    outside = {"python": python, "cwd": tmp_path, "env": {"PYTHONPATH": ""}}
    assert str(venv) in run(
        "-c", "import hippylib_psvgd; print(hippylib_psvgd.__file__)", **outside
    )
    output = run(venv / "bin" / "psvgd", "elliptic", "--cells", 4, "--tolerance", 0.1, **outside)
    assert "auto: converged" in output
    assert "Warning" not in output
    assert (tmp_path / "out" / "result.h5").exists()
