"""Files as people really save them."""

from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hippylib_psvgd import InputError
from hippylib_psvgd.problems.diffusion import Diffusion
from hippylib_psvgd.readers.hospitalisations import read_hospitalisations
from hippylib_psvgd.readers.labelled import read_arcene, read_labelled
from hippylib_psvgd.readers.observations import read_observations

WELLS = "x,y,value\n0.25,0.5,1234.5\n0.75,0.125,-0.5\n"


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="data.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return to_file


@pytest.mark.parametrize(
    "content",
    [
        *(
            WELLS.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Brunnen München\n" + WELLS).encode("cp1252"),
        WELLS.replace("\n", "\r\n"),
        WELLS.replace("\n", "\r"),
        WELLS.replace(",", "\t"),
        WELLS.replace(",", "   "),
        WELLS.replace(",", " , "),
        WELLS.replace(",", ";").replace(".", ","),
        WELLS.replace("-", "\u2212"),
        WELLS.replace("1234.5", '"1,234.5"'),
        "sep=;\nx;y;value\n0,25;0,5;1.234,5\n7,5E-1;,125;-0,5",
        'x,y,value\n"0,25","0,5","1234,5"\n"0,75","0,125","-0,5"\n',
        "Wells, spring\n\n# x,y,value\n\n0.25,0.5,1234.5,,\n,,\n# later\n0.75,0.125,-0.5\n\n",
        'Well,VALUE (m),Y [m],"X",note\na,1234.5,0.5,0.25,"dry,\nthen wet"\nb,-0.5,0.125,0.75,\n',
    ],
)
def test_observations_read_the_same_however_they_are_saved(write, content):
    read = read_observations(write(content))
    assert read.points.tolist() == [[0.25, 0.5], [0.75, 0.125]]
    assert read.values.tolist() == [1234.5, -0.5]
    assert read.noise is None


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5),
    st.booleans(),
)
def test_any_numbers_survive_either_decimal_mark(tmp_path_factory, values, european):
    text = "x,y,value\n" + "".join(f"0.5,0.5,{value!r}\n" for value in values)
    path = tmp_path_factory.mktemp("numbers") / "wells.csv"
    path.write_text(text.replace(",", ";").replace(".", ",") if european else text)
    assert read_observations(path).values.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WELLS.replace("0.125", ""), "line 3: 'y' is empty"),
        (WELLS.replace("0.125", "NaN"), "line 3: 'y' is 'NaN'"),
        (WELLS.replace("-0.5", "1e999"), "line 3: .* not a finite number"),
        (WELLS.replace("-0.5", "\x1b[2J"), r"line 3: 'value' is '\\x1b"),
        (WELLS[:-9], "line 3: the file ends in the middle"),
        (WELLS.replace(".", ","), "line 2: 6 fields"),
        (WELLS.replace("value", "depth"), "line 1: no column is named 'value'"),
        ("x,y,value,X\n1,2,3,4\n", "2 columns named 'x'"),
        ("x,y,value,noise\n1,1,1,0.1\n1,1,1,0\n", "line 3: the noise is 0"),
        ("x;y;value\n1;1;1.234\n", "line 2: .* may be 1.234 or 1234"),
        ("x;y;value\n0.5;1;1\n0,5;1;1\n", "line 3: .* other numbers have a decimal point"),
        ('x,y,value,note\n1,1,1,"a\n2,2,2,b\n', "line 2: a quotation mark is never closed"),
        ("x,y,value\n", "no rows"),
        ("", "is empty"),
        (b"PK\x03\x04abc", "is a spreadsheet"),
        (WELLS.encode("utf-16")[:-1], "cut short"),
    ],
)
def test_wrong_or_ambiguous_observations_name_the_file_line_and_cause(write, content, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read_observations(write(content))


def test_diffusion_data_must_lie_on_the_time_grid(write):
    assert Diffusion(write("t,value\n0.05,0.1\n1,0.9\n")).steps.tolist() == [4, 99]
    with pytest.raises(InputError, match="line 3: t = 0.055"):
        Diffusion(write("t,value\n0.05,0.1\n0.055,0.9\n"))
    with pytest.raises(InputError, match="line 3: .* no-data code"):
        Diffusion(write("t,value\n0.05,0.1\n0.06,-888\n"))


def history(spell=str, count=str, first=date(2020, 3, 8), skip=None, delimiter=",", order=1):
    counts = ["", "", 4] + [1000 + 100 * n for n in range(12)]
    rows = [
        [f'"{spell(first + timedelta(n))}"', "NY", f'"{count(value) if value else ""}"']
        for n, value in enumerate(counts)
        if n != skip
    ]
    header = ["date", "state", "hospitalizedCurrently"]
    return "\n".join(delimiter.join(row) for row in [header, *rows[::order]]) + "\n"


@pytest.mark.parametrize(
    "content",
    [
        history(),
        history(order=-1),
        history() + "Source: the health department\n",
        history().replace("Currently\n", "Currently\nyyyy-mm-dd,,people\n"),
        *(
            history(lambda day, spelling=spelling: day.strftime(spelling))
            for spelling in (
                "%m/%d/%Y",
                "%d/%m/%Y",
                "%d.%m.%y",
                "%Y%m%d",
                "%d-%b-%y",
                "%B %d, %Y",
                "%c",
            )
        ),
        history(lambda day: (day - date(1899, 12, 30)).days),
        history(count="{:,}".format),
        history(count="{:.1f}".format),
        history(count=lambda n: f"{n:,}".replace(",", "."), delimiter=";"),
        history(count=lambda n: f"{n:,}".replace(",", "\u202f"), delimiter="\t"),
    ],
)
def test_hospitalisations_read_the_same_however_they_are_saved(write, content):
    read = read_hospitalisations(write(content), days=10)
    assert (read.state, read.first_day) == ("NY", date(2020, 3, 11))
    assert np.allclose(read.counts, 1000 + 100 * np.arange(10))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (history().replace("Currently", ""), "no column is named 'hospitalizedCurrently'"),
        (history(skip=7), "gap; no row has the date 2020-03-15"),
        (history().replace('"1400"', ""), "line 9: there is a gap"),
        (history().replace("2020-03-15", "soon"), "line 9: 'soon' is not a date"),
        (history(lambda day: day.strftime("%d %b")), "is not a date"),
        (history().replace('"1400"', "99999"), "line 9: .* no-data code"),
        (history() + "2020-03-15,NY,7\n", "also on line 9"),
        (history() + "2020-03-15,NJ,7\n", "choose a state; it has 'NJ', 'NY'"),
        ("date,hospitalizedCurrently\n01/02/2021,20\n01/05/2021,30\n03/04/2021,9\n", "ambiguous"),
    ],
)
def test_a_missing_column_a_gap_or_an_ambiguous_date_is_named(write, content, message):
    with pytest.raises(InputError, match=message):
        read_hospitalisations(write(content), days=10)


def test_a_state_is_picked_from_a_file_of_all(write):
    path = write(history() + history(count=lambda n: 2 * n).replace("NY", "NJ"))
    assert read_hospitalisations(path, "nj", days=10).counts[0] == 2000


def test_a_test_table_is_read_in_the_training_tables_terms(write):
    train = read_labelled(write("id;a;Label;b\n1;0,5;yes;2\n2;1,5;No;3\n"))
    assert train.features.tolist() == [[0.5, 2], [1.5, 3]]
    assert train.labels.tolist() == [1, 0]
    test = read_labelled(write("label,B,a\nYES,7,8\n"), like=train)
    with pytest.warns(UserWarning, match="leaving out 'remarks'"):
        assert read_labelled(write("a,Remarks,label\n1,checked,1\n2,,0\n")).names == ("a",)
    assert test.features.tolist() == [[8, 7]]
    assert test.labels.tolist() == [1]
    with pytest.raises(InputError, match="line 4: the label is '2', not '-1' or '1'"):
        read_labelled(write("a,label\n1,1\n2,-1\n3,2\n"))


def test_arcene_files_that_are_cut_short_are_named(write, tmp_path):
    for part in ("train", "valid"):
        write("1 2 3 \r\n4 5 6 \r\n", f"arcene_{part}.data")
        write("1\n-1\n", f"arcene_{part}.labels")
    assert read_arcene(tmp_path)[1].labels.tolist() == [1, 0]
    write("1 2 3\n4 5", "arcene_valid.data")
    with pytest.raises(InputError, match="arcene_valid.data, line 2: 2 numbers"):
        read_arcene(tmp_path)
