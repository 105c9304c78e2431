"""`psvgd elliptic` on a user's aquifer: what it says, and the fit that it writes."""

import csv
import json
import re
import shlex

import dolfin as dl
import numpy as np
import pytest
from support import ROOT, command

import hippylib_psvgd as psvgd
from hippylib_psvgd import plots
from hippylib_psvgd.cli import main
from hippylib_psvgd.cli.arguments import parse
from hippylib_psvgd.plots.fields import cut

SHORT = ["--particles", "16", "--max-evaluations", "300"]
PAGE = (ROOT / "docs/wells.md").read_text("utf-8")


def job_of(*arguments):
    parsed = parse(list(map(str, arguments)), quiet=False)
    return parsed.prepare(parsed)


def fit_table(folder):
    with (folder / "fit.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    return {name: [row[name] for row in rows] for name in rows[0]}


@pytest.fixture
def wells(tmp_path):
    def to_file(text):
        (tmp_path / "w.csv").write_text(text, "utf-8")
        return ["elliptic", "--cells", "4", "--observations", str(tmp_path / "w.csv")]

    return to_file


def test_the_manuals_example_runs_on_a_shared_mesh_and_says_what_the_manual_shows(
    tmp_path, monkeypatch
):
    monkeypatch.chdir(ROOT)
    example = shlex.split(re.search(r"psvgd (elliptic .*?)```", PAGE, re.S)[1].replace("\\\n", ""))
    output = command(*example, *SHORT, "--mesh-ranks", 2, "--output", tmp_path, ranks=2)
    shown = re.findall(r"(?m)^psvgd: .*", PAGE)
    assert output.count("prior of m") == 1
    assert [line for line in shown if line not in output] == []
    # The same draws give the same heads on one process, so pumps and boundaries were shared right.
    model = job_of(*example).model
    heads = psvgd.load(tmp_path / "result.h5", model).expectation(model.predict)
    fit = fit_table(tmp_path)
    assert np.array(fit["fitted"], dtype=float) == pytest.approx(heads.mean, abs=1e-6)
    interval = np.array([fit["lower_95"], fit["upper_95"]], dtype=float)
    assert interval == pytest.approx(np.quantile(heads.values, [0.025, 0.975], axis=0), abs=1e-6)


def test_the_fit_has_a_row_for_each_well_and_names_stay_text(wells, tmp_path):
    text = "well,x,y,head,sd\n=1+1,.3,.3,.31,.02\n$\\x{$,.5,.7,.66,.04\nB,.1,.1,,\n,.7,.5,.5,.02\n"
    assert main([*wells(text), *SHORT, "--output", str(tmp_path)]) == 0
    fit = fit_table(tmp_path)
    assert fit.pop("well") == ["'=1+1", "$\\x{$", "line 5"]
    fit = {name: np.array(column, dtype=float) for name, column in fit.items()}
    assert fit["residual"] == pytest.approx([0.31, 0.66, 0.5] - fit["fitted"])
    assert fit["residual_over_noise"] == pytest.approx(fit["residual"] / [0.02, 0.04, 0.02])
    assert (tmp_path / "fit.png").exists()
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["prior"]["correlation_length"] == pytest.approx(0.8**0.5)
    assert any("no 'head': line 4" in note for note in summary["notes"])


def test_with_thousands_of_wells_the_fit_comes_from_the_final_particles(
    wells, tmp_path, monkeypatch
):
    monkeypatch.setattr("hippylib_psvgd.cli.pde_report._MOST_WELLS_FROM_DRAWS", 1)
    arguments = wells("x,y,head\n.3,.3,.31\n.5,.7,.66\n")
    assert main([*arguments, *SHORT, "--output", str(tmp_path)]) == 0
    model = job_of(*arguments).model
    heads = [model.predict(each) for each in psvgd.load(tmp_path / "result.h5", model).particles]
    fitted = np.array(fit_table(tmp_path)["fitted"], dtype=float)
    assert fitted == pytest.approx(np.mean(heads, axis=0))


def test_the_noise_flag_sets_aside_a_column_that_only_looks_like_noise(wells):
    job = job_of(*wells("x,y,value,sd\n.5,.5,.5,.002\n"), "--noise", 0.1)
    assert job.model.noise == 0.1
    assert any("columns not used: 'sd'" in note for note in job.notes)


def test_a_rounded_well_is_moved_onto_the_boundary(wells):
    job = job_of(*wells("x,y,value\n1.0000004,.5,.5\n"))
    assert job.model.points[0] == pytest.approx([1, 0.5], abs=1e-6)
    assert any("moved 1 point" in note for note in job.notes)


def test_a_correlation_length_that_the_mesh_cannot_resolve_gets_a_warning():
    notes = job_of("elliptic", "--cells", 4, "--correlation-length", 0.1).notes
    assert any("cannot resolve" in note for note in notes)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y,value\n.5,.5,127\n", "", "line 2: the value 127 lies far outside the fixed heads"),
        ("x,y,value\n.5,.5,.5\n.5,.5,-99\n", "", "line 3: the value -99 lies far outside"),
        ("x,y,value\n1.0004125,.5,.5\n", "", "the point (1.0004125, 0.5) lies outside"),
        ("x,y,value\n.5,.5,.5\n", "--columns value=level", "no column is named 'level'"),
        ("x,y,value\n.5,.5,.5\n", "--columns depth=x", "'depth' is none of the columns"),
        ("x,y,value\n.5,.5,.5\n", "--head top=1 --head top=2", "two heads"),
    ],
)
def test_wells_that_do_not_fit_the_aquifer_are_named(wells, text, flags, message, tmp_path, capsys):
    assert main([*wells(text), *flags.split(), "--output", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::hippylib_psvgd.ModelWarning")
@pytest.mark.parametrize(
    ("rates", "sign", "said", "warned", "rises"),
    [
        ((-3, -2), None, "2 pumps injecting 5 in all", True, True),
        ((-3, 0), None, "1 pump injecting 3 in all; 1 pump idle", True, True),
        ((-3, -2), "positive", "2 pumps injecting 5 in all", False, True),
        ((-3, -2), "negative", "2 pumps extracting 5 in all", False, False),
        ((3, -2), None, "1 pump extracting 3 in all; 1 pump injecting 2 in all", False, False),
    ],
)
def test_the_sign_of_the_rates_is_said_and_can_be_turned(
    tmp_path, rates, sign, said, warned, rises
):
    (tmp_path / "p.csv").write_text("x,y,rate\n.5,.5,{}\n.5,.5,{}\n".format(*rates))
    flags = ["--pumping", tmp_path / "p.csv", "--head", "top=0", "--transmissivity", 1]
    job = job_of("elliptic", "--cells", 4, *flags, *(["--extraction-sign", sign] if sign else []))
    assert any(said in note for note in job.notes)
    assert any("every pump is injecting" in note for note in job.notes) == warned
    assert (job.model.predict(job.model.prior.mean).mean() > 0) == rises


def test_recharge_may_lift_the_heads_above_the_fixed_ones(wells):
    job = job_of(*wells("x,y,value\n.5,.5,7\n"), "--recharge", 50, "--transmissivity", 1)
    assert job.model.values.tolist() == [7]


def test_the_fit_never_replaces_the_table_of_wells(tmp_path, capsys):
    (tmp_path / "fit.csv").write_text("x,y,value\n.5,.5,.5\n")
    assert main(["elliptic", "--data", str(tmp_path / "fit.csv"), "--output", str(tmp_path)]) == 2
    assert "would write over" in capsys.readouterr().err


@pytest.mark.parametrize("level", [30, 41.5])
def test_a_cut_through_tetrahedra_covers_the_section_with_the_fields_values(level):
    mesh = dl.BoxMesh(dl.Point(0, 0, 0), dl.Point(2000, 1500, 60), 3, 2, 2)
    slope = np.array([1.0, -2.0, 30.0])
    corners, values = cut(mesh.coordinates(), mesh.cells(), mesh.coordinates() @ slope, 2, level)
    areas = np.abs(np.linalg.det((corners[:, 1:] - corners[:, :1])[..., :2])) / 2
    assert areas.sum() == pytest.approx(2000 * 1500)
    assert values == pytest.approx(corners[..., :2] @ slope[:2] + level * slope[2])


def test_a_thin_aquifers_figure_says_where_it_is_cut_and_how_it_is_stretched():
    mesh = dl.BoxMesh(dl.Point(0, 0, 0), dl.Point(2000, 1500, 60), 3, 2, 2)
    figure = plots.field_figure(mesh.coordinates(), mesh.cells(), mesh.coordinates()[:, 0], "m")
    assert [axes.get_title() for axes in figure.axes[:3]] == [
        "cut at z = 30",
        "cut at y = 750 (z stretched 20 times)",
        "cut at x = 1000 (z stretched 10 times)",
    ]
    assert figure.axes[1].get_aspect() == 20
