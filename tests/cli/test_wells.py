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
    output = command(*example, *SHORT, "--mesh-ranks", 2, "--output", tmp_path, ranks=2, status=3)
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
    assert main([*wells(text), *SHORT, "--output", str(tmp_path)]) == 3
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
    monkeypatch.setattr("hippylib_psvgd.plots.fits.MOST_WELLS_FROM_DRAWS", 1)
    arguments = wells("x,y,head\n.3,.3,.31\n.5,.7,.66\n") + ["--noise", "0.03"]
    assert main([*arguments, *SHORT, "--output", str(tmp_path)]) == 3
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


@pytest.mark.parametrize(
    ("text", "flags", "inferred"),
    [
        ("x,y,head\n.5,.5,.5\n", [], True),
        ("x,y,head,weight\n.5,.5,.5,20\n", [], True),
        ("x,y,head\n.5,.5,.5\n", ["--noise", "0.1"], False),
        ("x,y,head,sd\n.5,.5,.5,.1\n", [], False),
    ],
)
def test_a_noise_that_nobody_states_is_inferred(wells, text, flags, inferred):
    arguments = parse([*wells(text), *flags], quiet=False)
    arguments.prepare(arguments)
    assert arguments.unknowns == ({"noise": "unknown"} if inferred else {})


def test_the_warning_names_the_worst_well_with_the_sign_of_the_fit(wells, tmp_path, capsys):
    heads = ["dry", "dry", *np.round(np.linspace(0.1, 0.9, 9) + 0.2 * (np.arange(9) == 4), 2)]
    rows = [f"W{n + 1},.5,{(n - 1) / 10},{head},.01" for n, head in enumerate(heads)]
    main([*wells("\n".join(["well,x,y,head,sd", *rows])), *SHORT, "--output", str(tmp_path)])
    name, residual = re.search(r"deviations: '(\w+)' \((\S+)\)", capsys.readouterr().err).groups()
    fit = fit_table(tmp_path)
    assert (name, fit["well"][4]) == ("W7", "W7")
    assert float(residual) == pytest.approx(float(fit["residual_over_noise"][4]), rel=0.1)


def test_an_unknown_length_works_on_a_thin_aquifer(tmp_path):
    dl.File(str(tmp_path / "m.xml")) << dl.RectangleMesh(dl.Point(0, 0), dl.Point(8, 1), 8, 1)
    flags = ["--mesh", str(tmp_path / "m.xml"), "--correlation-length", "unknown"]
    main(["elliptic", *flags, "--max-evaluations", "2000", "--output", str(tmp_path)])
    assert "correlation_length" in psvgd.load(tmp_path / "result.h5").hyperparameters


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("x,y,value\n.5,.5,127\n", "", "line 2: the value 127 lies far outside the fixed heads"),
        ("x,y,value\n.5,.5,.5\n.5,.5,-99\n", "", "line 3: the value -99 lies far outside"),
        ("x,y,value\n1.0004125,.5,.5\n", "", "the point (1.0004125, 0.5) lies outside"),
        ("x,y,value\n.5,.5,.5\n", "--columns value=level", "no column is named 'level'"),
        ("x,y,value\n.5,.5,.5\n", "--columns depth=x", "'depth' is none of the columns"),
        ("x,y,value\n.5,.5,.5\n", "--correlation-length .1", "cannot resolve"),
        ("x,y,value\n.5,.5,.5\n.2,.5,.5\n.5,.5,.5\n", "", "lines 2, 4: the same row is repeated"),
        ("x,y,value\n.5,.5,.5\n", "--head top=1 --head top=2", "two heads"),
    ],
)
def test_wells_that_do_not_fit_the_aquifer_are_named(wells, text, flags, message, tmp_path, capsys):
    assert main([*wells(text), *flags.split(), "--output", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err


@pytest.fixture
def pumped(wells, tmp_path):
    def job(values=(130, 125), rates=(1500, 0), flags="", header="x,y,head", pumps="x,y,rate"):
        (tmp_path / "p.csv").write_text(pumps + "\n.5,.5,{}\n.25,.5,{}\n".format(*rates))
        flags += " --head west=135 --head east=120 --transmissivity 400 --prior-deviation 0.7"
        table = wells(header + "\n.3,.3,{}\n.55,.5,{}\n".format(*values))
        return job_of(*table, "--pumping", tmp_path / "p.csv", *flags.split())

    return job


@pytest.mark.parametrize(
    ("rates", "sign", "said", "rises"),
    [
        ((-3, -2), "positive", "2 pumps injecting 5 in all", True),
        ((-3, 0), "positive", "1 pump injecting 3 in all; 1 pump idle", True),
        ((-3, -2), "negative", "2 pumps extracting 5 in all", False),
        ((3, -2), "positive", "1 pump extracting 3 in all; 1 pump injecting 2 in all", False),
    ],
)
def test_a_negative_rate_needs_its_sign_stated(pumped, rates, sign, said, rises):
    with pytest.raises(psvgd.InputError, match="p.csv, line.* --extraction-sign negative"):
        pumped(rates=rates)
    job = pumped(rates=rates, flags=f"--extraction-sign {sign}")
    assert any(said in note for note in job.notes)
    assert (job.model.predict(job.model.prior.mean)[1] > 135 - 15 * 0.55) == rises


@pytest.mark.parametrize("code", ["-1.0E+30", "1e30", "-888", "-99", "0", "999"])
def test_no_pump_explains_a_code(pumped, code):
    with pytest.raises(psvgd.InputError, match="line 3: .*(no-data code|lies far outside)"):
        pumped([130, code])


def test_no_pump_explains_depths_but_a_strong_one_explains_a_drawdown(pumped):
    with pytest.raises(psvgd.InputError, match="lines 2, 3: .* If it is a depth"):
        pumped([8, 14])
    assert pumped([120, 80], rates=[30_000, 0]).model.values.tolist() == [120, 80]


def test_depths_just_below_a_low_aquifers_heads_are_refused(wells):
    depths = "x,y,head\n" + "".join(f".{n},.5,{10 + n}\n" for n in range(1, 9))
    heads = "--head", "west=35", "--head", "east=20"
    with pytest.raises(psvgd.InputError, match="lines 2, 3, .* If it is a depth"):
        job_of(*wells(depths), *heads)
    assert len(job_of(*wells(depths.replace("11", "31")), *heads).model.values) == 8


def test_the_wells_and_the_pumps_have_one_unit(pumped):
    with pytest.raises(psvgd.InputError, match="p.csv.* in feet, but .*w.csv.* in metres"):
        pumped(header="x,y,head (m)", pumps="x,y,rate (ft3/d)")


def test_recharge_may_lift_the_heads_above_the_fixed_ones(wells):
    job = job_of(*wells("x,y,value\n.5,.5,7\n"), "--recharge", 50, "--transmissivity", 1)
    assert job.model.values.tolist() == [7]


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


def test_a_bad_well_is_flagged_and_the_next_one_lies_by_the_forecast(wells, tmp_path, capsys):
    places = [(x, y) for x in np.linspace(0.1, 0.5, 5) for y in np.linspace(0.1, 0.9, 5)]
    rows = [f"W{n},{x},{y},{y + 0.3 * (n == 12)},0.05" for n, (x, y) in enumerate(places)]
    asked = "--forecast head=0.9,0.5 --forecast flow=bottom --next-wells 2 --tolerance 0.05"
    arguments = wells("\n".join(["well,x,y,head,sd", *rows]))
    assert main([*arguments, *asked.split(), "--output", str(tmp_path)]) == 0
    summary, fit = json.loads((tmp_path / "summary.json").read_text()), fit_table(tmp_path)
    assert summary["flagged_wells"] == ["W12"]
    assert "in deviations: 'W12' (+" in capsys.readouterr().err
    assert float(fit["left_out_mean"][12]) == pytest.approx(0.5, abs=0.03)
    assert summary["next_wells"][0] == pytest.approx([0.9, 0.5], abs=0.11)
    assert summary["forecasts"]["head at (0.9, 0.5)"]["mean"] == pytest.approx(0.5, abs=0.1)
    assert all((tmp_path / f"{name}.png").exists() for name in ("forecasts", "next_wells"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--forecast head=2,0.5", "lies outside the mesh"),
        ("--forecast head=0.5", "takes 2 coordinates"),
        ("--forecast flow=west", "no head is fixed on 'west'"),
        ("--next-noise 0.1", "--next-wells, which is not given"),
    ],
)
def test_a_bad_question_is_refused_before_the_sampling(flags, message):
    with pytest.raises(psvgd.InputError, match=message):
        job_of("elliptic", "--cells", 4, *flags.split())
