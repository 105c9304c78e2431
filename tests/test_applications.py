"""The experiments, the tutorial, the benchmarks and the installed package, as users start them."""

import json
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, run

import hippylib_psvgd as psvgd

APPLICATIONS = ROOT / "applications"


@pytest.mark.parametrize(
    "name", ["linear", "elliptic", "elliptic_scaling", "membrane", "diffusion", "logistic", "covid"]
)
def test_each_experiment_runs_under_mpirun_and_saves_as_it_goes(name, tmp_path):
    output = run(APPLICATIONS / f"{name}.py", "--quick", "--output", tmp_path, ranks=2)
    table = (tmp_path / "quick" / f"{name}.md").read_text("utf-8")
    assert output.count(table) == 1
    assert "nan" not in table
    assert "finished" in output
    assert (tmp_path / "quick" / f"{name}.png").exists()
    if name in ("linear", "diffusion"):
        again = run(APPLICATIONS / f"{name}.py", "--quick", "--output", tmp_path)
        assert "finished" not in again
        assert table in again


def test_the_tutorial_prints_and_draws_what_its_page_shows(tmp_path):
    def figures(output):
        pattern = r"permeability: (\S+), with a sampling error of (\S+)\n.*: (\S+); .*: (\S+)"
        return map(float, re.search(pattern, output).groups())

    output = run(APPLICATIONS / "tutorial.py", ranks=2, cwd=tmp_path)
    mean, error, deviation, truth = figures(output)
    shown, shown_error, *_ = figures((ROOT / "docs/figures/tutorial_output.txt").read_text("utf-8"))
    assert "converged: True" in output
    assert abs(mean - truth) < 3 * deviation
    assert abs(mean - shown) < 4 * (error + shown_error)
    assert len(psvgd.load(tmp_path / "posterior.h5").mean) == 17**2
    page = (ROOT / "docs/tutorial.md").read_text("utf-8")
    assert '--8<-- "applications/tutorial.py"' in page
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
    output = run(venv / "bin" / "psvgd", "elliptic", "--cells", 8, **outside)
    assert "auto: converged" in output
    assert "Warning" not in output
    assert (tmp_path / "out" / "result.h5").exists()
