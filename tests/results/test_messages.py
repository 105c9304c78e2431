"""What a run says: its progress, its closing summary and its warnings."""

import ast
import re

import pytest
from examples import DOCS
from support import ROOT, LinearGaussian, Separable, sample, skewed

import hippylib_psvgd as psvgd
from hippylib_psvgd.results.description import describe

ROWS = set(re.findall(r"(?m)^\| `([a-z-]+)` \|", (DOCS / "warnings.md").read_text("utf-8")))


def calls_of(name):
    for path in (ROOT / "hippylib_psvgd").rglob("*.py"):
        if f"{name}(" in (source := path.read_text("utf-8")):
            calls = (each for each in ast.walk(ast.parse(source)) if isinstance(each, ast.Call))
            yield from ((path.name, each) for each in calls if ast.unparse(each.func) == name)


def test_the_rows_that_warnings_name_are_those_of_the_table():
    parts = [part for _, call in calls_of("remark") for part in ast.walk(call.args[0])]
    assert {part.value for part in parts if isinstance(part, ast.Constant)} == ROWS


def test_every_python_warning_names_a_row():
    """These two pass on lists of `Remark`, which mypy checks."""
    plain = {name for name, call in calls_of("warnings.warn") if "remark(" not in ast.unparse(call)}
    assert plain == {"sample.py", "kept.py"}


@pytest.mark.parametrize(
    ("model", "options", "row"),
    [
        (Separable(skewed).model, {"max_evaluations": 1500, "tolerance": 1e-3}, "budget"),
        (Separable(skewed).model, {"method": "laplace"}, "laplace"),
        (Separable(lambda x: (-(x**2), x)).model, {}, "gradient"),
        (LinearGaussian(stated_noise=100).model, {}, "fit"),
    ],
)
def test_a_runs_warnings_end_with_their_rows(model, options, row):
    with pytest.warns(UserWarning, match=rf"\[warnings.md: {row}\]"):
        result = sample(model, **options)
    named = {re.search(r" \[warnings.md: (\S+)\]$", each)[1] for each in result.warnings}
    assert row in named <= ROWS


@pytest.fixture(scope="module")
def summary():
    return sample(LinearGaussian().model).summary()


@pytest.mark.parametrize(
    ("p_value", "shown"),
    [(1.0, "above 0.999"), (0.9971, "0.997"), (0.612, "0.61"), (1e-16, "below 0.001")],
)
def test_a_p_value_is_never_rounded_to_certainty(summary, p_value, shown):
    diagnostics = summary["diagnostics"] | {"predictive_p_value": p_value}
    assert describe(summary | {"diagnostics": diagnostics}).endswith(f"p-value {shown}")


@pytest.mark.parametrize(
    ("n", "text"),
    [
        (1, "(1 was a Hessian action; 1 failed and was rejected)"),
        (2, "(2 were Hessian actions; 2 failed and were rejected)"),
    ],
)
def test_the_summarys_counts_agree_with_their_verbs(summary, n, text):
    diagnostics = summary["diagnostics"] | {"n_failures": n}
    assert text in describe(summary | {"n_hessian_actions": n, "diagnostics": diagnostics})


def test_progress_counts_coarse_and_fine_evaluations_under_their_own_names(capsys, monkeypatch):
    monkeypatch.setattr("hippylib_psvgd.run.progress._is_terminal", lambda: False)
    model = Separable(skewed).model
    result = psvgd.sample(model, coarse=model, tolerance=0.1)
    lines = re.findall(r"psvgd: ([\d,]+) (coarse )?evaluations, ([^,]+)", capsys.readouterr().err)
    assert {kind for _, kind, _ in lines} == {"coarse ", ""}
    for count, kind, phase in lines:
        key = "n_coarse_evaluations" if kind else "n_evaluations"
        counts = [row[key] for row in result.history if row["phase"] == phase]
        assert int(count.replace(",", "")) in counts
