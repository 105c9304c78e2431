"""A workbook is read as its user sees it."""

import zipfile

import openpyxl
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont
from openpyxl.styles import Font

from hippylib_psvgd import InputError
from hippylib_psvgd.readers.hospitalisations import read_hospitalisations
from hippylib_psvgd.readers.labelled import read_labelled
from hippylib_psvgd.readers.observations import read_observations, read_pumping

WELLS = ["x", "y", "head", "sd"]


@pytest.fixture
def book():
    return openpyxl.Workbook()


@pytest.fixture
def save(book, tmp_path):
    def to_file(*rows, edit=None, **formats):
        for row in rows:
            book.active.append(row)
        for cell, number_format in formats.items():
            book.active[cell].number_format = number_format
        book.save(path := tmp_path / "t.xlsx")
        if edit:
            with zipfile.ZipFile(path) as archive:
                members = {name: archive.read(name) for name in archive.namelist()}
            with zipfile.ZipFile(path, "w") as archive:
                for name, content in members.items():
                    archive.writestr(name, edit(content))
        return path

    return to_file


@pytest.mark.parametrize(
    ("formats", "message"),
    [
        ({"D2": "0%"}, "line 2: 'sd' is '2%'"),
        ({"D3": "0.0%;[Red]-0.0%"}, "line 3: 'sd' is '3%'"),
        ({"D2": '0.00" %"'}, "line 2: 'sd' is '0.02%'"),
        ({"C2": '0.0 "m"', "D2": '0.00 "cm"'}, "'sd' .* is in centimetres"),
        ({"C2": '0.0 "m"', "C3": r"0.0\ \f\t"}, "line 3: .* in 'ft'; others are in 'm'"),
    ],
)
def test_a_format_that_changes_a_numbers_meaning_is_refused(save, formats, message):
    with pytest.raises(InputError, match=message):
        read_observations(save(WELLS, [1, 2, 135, 0.02], [2, 2, 134, 0.03], **formats))


def test_other_formats_leave_a_number_with_all_its_digits(save):
    formats = {"A2": "#,##0_);(#,##0)", "B2": "0.0E+00", "C2": '0 "m"', "D2": '"±"0.0 "m"'}
    read = read_observations(save(WELLS, [1234.567, 2, 135.125, 0.02], **formats))
    assert [*read.points[0], *read.values, *read.noise] == [1234.567, 2, 135.125, 0.02]


def test_a_feature_in_per_cent_is_its_share(save):
    path = save(["share", "label"], [0.075, 0], ["12 %", 1], A2="0%")
    assert read_labelled(path).features.tolist() == [[0.075], [0.12]]


@pytest.mark.parametrize(
    ("heads", "values"),
    [
        (["135,25", 134.125], [135.25, 134.125]),
        (["135,250", "134,5"], [135.25, 134.5]),
        (["1,350.5", "1,340"], [1350.5, 1340]),
    ],
)
def test_stored_numbers_say_nothing_of_the_decimal_mark_in_text(save, heads, values):
    path = save(WELLS[:3], *([0.5, 1.234, head] for head in heads))
    read = read_observations(path)
    assert (read.values.tolist(), read.points[0].tolist()) == (values, [0.5, 1.234])


@pytest.mark.parametrize(("x", "head"), [(0.5, "135,250"), ("0.5", "135,250"), (0.5, "1.500")])
def test_text_that_reads_both_ways_is_refused(save, x, head):
    with pytest.raises(InputError, match="line 2: .* may be .* store it as a number"):
        read_observations(save(WELLS[:3], [x, 2, head]))


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_never_read(book, save, state):
    old = book.create_sheet("old", 0)
    old.append(WELLS)
    old.append([1, 2, 100, 1])
    old.sheet_state, book.active = state, 1
    with pytest.raises(InputError, match="only the hidden sheet 'old'"):
        read_observations(save(["Survey"]))
    read = read_observations(save(WELLS, [1, 2, 135, 1]))
    assert read.values.tolist() == [135]
    assert "not 'old' (hidden)" in read.notes[-1]


@pytest.mark.parametrize("how", ["hidden", "no height", "struck out"])
@pytest.mark.parametrize("reader", [read_observations, read_pumping, read_labelled])
def test_a_hidden_row_stops_the_run_until_it_is_shown_or_deleted(book, save, reader, how):
    sheet = book.active
    save(
        ["x", "y", "head", "rate", "label", "well"],
        *([n, n, 130 + n, 5, n % 2, n] for n in range(4)),
    )

    def hide(on):
        sheet.row_dimensions[5].hidden = on and how == "hidden"
        sheet.row_dimensions[5].height = 0.1 if on and how == "no height" else None
        sheet["C5"].font = Font(strike=on and how == "struck out")
        return save()

    with pytest.raises(InputError, match="line 5: hidden .* show them .* delete them"):
        reader(hide(True))
    assert "using 4 rows" in reader(hide(False)).notes[0]
    hide(True)
    sheet.delete_rows(5)
    assert "using 3 rows" in reader(save()).notes[0]


@pytest.mark.filterwarnings("ignore::hippylib_psvgd.readers.tables.LeftOutWarning")
def test_what_is_hidden_and_leaves_no_doubt_does_no_harm(book, save):
    book.active.row_dimensions[3].hidden = book.active.column_dimensions["A"].hidden = True
    assert read_observations(save(WELLS, [1, 2, 135, 1], [2, 2, "dry", 1])).values.tolist() == [135]


def test_a_hidden_noise_column_is_used_only_by_name(book, save):
    book.active.column_dimensions["D"].hidden = True
    path = save(WELLS, [1, 2, 135, 0.5])
    with pytest.raises(InputError, match="'sd' would be used, but is hidden"):
        read_observations(path)
    assert read_observations(path, columns={"noise": "sd"}).noise.tolist() == [0.5]


def test_of_two_sheets_with_the_table_one_must_be_hidden(book, save):
    other = book.create_sheet("2024")
    other.append(WELLS)
    other.append([1, 2, 100, 1])
    with pytest.raises(InputError, match="'Sheet', '2024' each have such a table"):
        read_observations(save(WELLS, [1, 2, 135, 1]))
    other.sheet_state = "hidden"
    assert read_observations(save()).values.tolist() == [135]


@pytest.mark.parametrize(
    ("reader", "rows"),
    [
        (read_observations, [WELLS, [1, 2, 135, "=C2/100"]]),
        (read_observations, [WELLS[:3], ["=1", "=2", "=3"], [1, 2, 135]]),
        (read_pumping, [["x", "y", "rate"], [1, 2, "=24*60"], [2, 2, 5]]),
        (read_labelled, [["a", "b", "label"], [1, "=A2^2", 0], [2, "=A3^2", 1]]),
        (read_hospitalisations, [["date", "hospitalizedCurrently"], ["2020-03-17", "=5*5"]]),
    ],
)
def test_a_formula_with_no_stored_value_is_refused(save, reader, rows):
    with pytest.raises(InputError, match="line 2: .* is the formula .* recalculate and save"):
        reader(save(*rows))


def test_such_a_formula_does_no_harm_where_it_is_not_used(save):
    path = save([*WELLS[:3], "depth"], [1, 2, 135, "=150-C2"])
    assert read_observations(path).values.tolist() == [135]


def test_a_stored_zero_counts_only_in_a_workbook_that_was_calculated(save):
    def with_zero(content):
        return content.replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>")

    with pytest.raises(InputError, match="is the formula"):
        read_pumping(save(["x", "y", "rate"], [1, 2, "=5-5"], edit=with_zero))
    path = save(edit=lambda content: with_zero(content).replace(b'fullCalcOnLoad="1"', b""))
    assert read_pumping(path).values.tolist() == [0]


def test_a_raised_digit_is_no_digit(save):
    power = CellRichText("10", TextBlock(InlineFont(vertAlign="superscript"), "3"))
    with pytest.raises(InputError, match="'rate' is '10³'"):
        read_pumping(save(["x", "y", "rate"], [1, 2, power]))
