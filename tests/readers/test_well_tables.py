"""Tables of wells and of labelled cases, from spreadsheets, R, NumPy and pandas."""

import tracemalloc
import warnings
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hippylib_psvgd import InputError
from hippylib_psvgd.readers.hospitalisations import read_hospitalisations
from hippylib_psvgd.readers.labelled import read_labelled
from hippylib_psvgd.readers.matrices import read_numbers
from hippylib_psvgd.readers.observations import read_observations, read_pumping
from hippylib_psvgd.readers.tables import LeftOutWarning

pytestmark = pytest.mark.filterwarnings("ignore::hippylib_psvgd.readers.tables.LeftOutWarning")
CODES = ["-9999", "-888", "-99", "9999", "1e30", "-1.0E+30", "-32768"]
ROWS = [[0.25, 0.5, 12.125], [0.75, 0.125, -0.5]]


@pytest.fixture
def write(tmp_path):
    def to_file(text):
        (tmp_path / "t.csv").write_text(text, "utf-8")
        return tmp_path / "t.csv"

    return to_file


def rows_of(read):
    return np.column_stack([read.points, read.values]).tolist()


@pytest.mark.parametrize(
    "text",
    [
        '"x" "y" "value"\n"1" 0.25 0.5 12.125\n"2" 0.75 0.125 -0.5\n',
        "x\ty\tvalue\n1\t0.25\t0.5\t12.125\n2\t0.75\t0.125\t-0.5\n",
        '"","x","y","head..m."\n"1",0.25,0.5,12.125\n"2",0.75,0.125,-0.5\n',
        "x,y,value\nm,m,m a.s.l.\n0.25,0.5,12.125\n0.75,0.125,-0.5\n",
        "x (m) y (m) head (m)\n0.25 0.5 12.125\n0.75 0.125 -0.5\n",
        "Head_m,Northing,Easting\n12.125,0.5,0.25\n-0.5,0.125,0.75\n",
        "x,x_km,y,value,head\n0.25,9,0.5,12.125,9\n0.75,9,0.125,-0.5,9\n",
        "well,x,y,value,remark\n#1,0.25,0.5,12.125,\n# 2,0.75,0.125,-0.5,\n# old, dry wells\n",
        "well,x,y,value\nA,0.25,0.5,12.125\n# B,0.1,0.1,7\nC,0.75,0.125,-0.5\n",
        "well,x,y,value\nA,0.25,0.5,12.125\nB,0.75,0.125,-0.5\nTotal,1,0.625,11.625\n",
        "x,y,value\n0.25,0.5,12.125\n#0.1,0.1,7\n0.75,0.125,-0.5\n",
    ],
)
def test_a_table_reads_the_same_whoever_wrote_it(write, text):
    assert rows_of(read_observations(write(text))) == ROWS


@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ";"])
@pytest.mark.parametrize("header", ["", "x y value", "Spring survey\nx,y,head"])
def test_what_numpy_saves_is_read(tmp_path, header, delimiter):
    header = header.replace(",", delimiter)
    np.savetxt(tmp_path / "t.txt", ROWS, header=header, delimiter=delimiter)
    assert rows_of(read_observations(tmp_path / "t.txt")) == ROWS


@pytest.mark.parametrize(
    "name", ["std", "SD", "sigma", "stdev", "error", "uncertainty", "noise_std", "head_sd (m)"]
)
def test_a_noise_column_is_found_under_its_usual_names(write, name):
    assert read_observations(write(f"x,y,value,{name}\n1,1,1,.002\n")).noise.tolist() == [0.002]


def test_a_column_of_remarks_called_error_is_no_noise(write):
    assert read_observations(write("x,y,value,error\n1,1,1,cap lost\n")).noise is None


@pytest.mark.parametrize("nothing", ["", "NA", "NaN", "#N/A", "dry", "-999", "-9999.0", "99999"])
def test_a_well_with_no_value_is_left_out_and_its_line_named(write, nothing):
    path = write(f"x,y,value,sd\n0.25,0.5,12.125,1\n1,1,{nothing},\n0.75,0.125,-0.5,1\n")
    with pytest.warns(LeftOutWarning, match="left out 1 row .*: line 3"):
        assert rows_of(read_observations(path)) == ROWS


def test_minus_999_among_values_like_it_is_a_value(write):
    assert read_observations(write("x,y,value\n1,1,-999\n2,2,-1003\n")).values[0] == -999


def test_the_notes_account_for_every_row_and_column(write):
    path = write("bore,E,N,head,var\n,m,m,m,\nA,1,2,3,4\nB,1,2,NA,4\n")
    read = read_observations(path, columns={"x": "e", "y": "N", "name": "bore"})
    assert [note.removeprefix(f"{path}: ") for note in read.notes] == [
        "using 1 row; x from 'E', y from 'N', value from 'head', name from 'bore'.",
        "columns not used: 'var'.",
        "left out 1 row with units: line 2.",
        "left out 1 row with no 'head': line 4.",
    ]


@pytest.mark.parametrize(
    ("weights", "find_noise", "noise"),
    [((20, 4), True, [0.05, 0.25]), ((1, 1), True, None), ((20, 4), False, None)],
)
def test_a_weight_of_zero_switches_a_well_off(write, weights, find_noise, noise):
    text = "x,y,head,Weight\n0.25,0.5,12.125,{}\n1,1,broken,0.0\n0.75,0.125,-0.5,{}\n"
    with pytest.warns(LeftOutWarning, match="a weight of 0: line 3"):
        read = read_observations(write(text.format(*weights)), find_noise=find_noise)
    assert rows_of(read) == ROWS
    assert (None if read.noise is None else read.noise.tolist()) == noise
    assert ("1 / weight" if noise else "do not set the noise") in read.notes[-1]


def test_a_noise_column_comes_before_the_weights(write):
    read = read_observations(write("x,y,head,sd,weight\n1,1,1,0.3,20\n2,2,2,0,0\n"))
    assert read.noise.tolist() == [0.3]


@pytest.mark.parametrize("number", ["10³", "135²", "10⁻3", "135₁", "135①", "1½", "7⒈"])
def test_powers_and_footnotes_never_become_digits(write, number):
    for read, text in (
        (read_pumping, "x,y,rate (m³/d)\n1,1,5\n2,2,{}\n"),
        (read_labelled, "a,label\n1,0\n{},1\n"),
        (read_numbers, "1\n2\n{}\n"),
    ):
        with pytest.raises(InputError, match=f"line 3: .*'{number}'"):
            read(write(text.format(number)))


def test_a_long_table_is_refused_in_little_more_memory_than_its_size(write):
    path = write("x,y,value\n" + "0.25,0.5,12.125\n" * 400_000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="more than 300,000 rows"):
            read_observations(path)
        assert tracemalloc.get_traced_memory()[1] < 2 * path.stat().st_size
    finally:
        tracemalloc.stop()


def test_a_table_of_too_many_cells_is_refused(write, workbook, monkeypatch):
    monkeypatch.setattr("hippylib_psvgd.readers.table_files.MOST_CELLS", 5)
    for path in (write("x,y,head\n1,1,1\n2,2,2\n"), workbook):
        with pytest.raises(InputError, match="more than 5 cells"):
            read_observations(path)


def test_columns_without_a_header_go_by_number(write):
    columns = {"x": "3", "y": "2", "value": "4"}
    assert rows_of(read_observations(write("7 1 2 3\n"), columns=columns)) == [[2, 1, 3]]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("P1,1,1,5\nP2,2,2,5\np1,1,1.1,6", "lines 2, 4: the pump named 'P1' is repeated"),
        ("P1,1,1,5\nP2,1.0,1,6", r"lines 2, 3: the pump at \(1, 1\) is repeated"),
        (",1,1,5\n,2,2,5\n,2,2,6", "lines 3, 4: the pump at"),
        ("P1,1,1,\nP2,2,2,5\nP3,3,3,NA", "lines 2, 4: the pump has no rate"),
        *((f"P1,1,1,{code}\nP2,2,2,5", "line 2: .* no-data code") for code in CODES),
    ],
)
def test_a_pump_has_one_row_and_a_rate(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_pumping(write(f"well,x,y,rate\n{rows}\n"))


def test_idle_pumps_and_rates_beside_a_code_are_read(write):
    path = write("x,y,rate\n1,1,9998\n2,2,0\nSource: the waterworks\n")
    assert read_pumping(path).values.tolist() == [9998, 0]


@pytest.mark.parametrize("code", CODES[1:])
def test_a_code_is_no_feature_and_no_noise(write, code):
    with pytest.raises(InputError, match="line 3: 'age' is .* no-data code"):
        read_labelled(write(f"age,label\n30,0\n{code},1\n55,1\n"))
    with pytest.raises(InputError, match="line 3: "):
        read_observations(write(f"x,y,head,sd\n1,1,1,.1\n2,2,2,{code}\n"))


def test_a_number_like_a_code_among_its_kind_is_a_feature(write):
    read = read_labelled(write("pay,count,label\n300,0,0\n9999,99,1\n7000,1,1\n"))
    assert read.features[1].tolist() == [9999, 99]


@pytest.mark.parametrize(
    "name",
    ["water level (m bgl)", "WL_mbgl", "level [m b.g.l.]", "Depth to water", "DTW", "wl (ft bTOC)",
     "level (m below ground)", "Wasserstand (m u. GOK)", "head..m.b.g.s..", "drawdown"],
)  # fmt: skip
def test_a_depth_is_no_head(write, name):
    with pytest.raises(InputError, match="line 1: .* is a depth"):
        read_observations(write(f"x,y,{name}\n1,1,7\n"), columns={"value": name})


@pytest.mark.parametrize(
    "name", ["head (m a.s.l.)", "obs level", "Groundwater level (mAOD)", "head in metres", "L"]
)
def test_a_head_may_name_its_datum(write, name):
    path = write(f"x (m),y_m,{name},depth (ft),unit\n1,1,7,3,Upper sand\n")
    assert read_observations(path, columns={"value": name}).values.tolist() == [7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x (m),y (m),head (ft amsl)\n1,1,1", "line 1: 'head .* in feet, but .* in metres"),
        ("x_km,y_m,head\n1,1,1", "'y_m' is in metres, but .*'x_km' is in kilometres"),
        ("x,y,head (m)\nm,m,ft\n1,1,1", "line 2: .* in feet"),
        ("x,y,head\nm,m,m bgl\n1,1,1", "line 2: .* is a depth"),
        ("x,y,head,unit\n1,1,1,m\n2,2,2,feet", "line 3: .* in feet, but .*line 2: .* in metres"),
        ("x,y,head,datum\n1,1,1,NAVD88\n2,2,2,below ground", "line 3: .* is a depth"),
        ("x,y,head (m)\n1,1,1\nx,y,head (ft)\n2,2,2", "line 3: the header of line 1 comes again"),
        ("x,y,head (m),sd\n,,,cm\n1,1,1,1", "line 2: .* in centimetres"),
        ("x,y,head (kPa)\n1,1,1", "is a pressure"),
        ("x (ft),y,rate (m³/d)\n1,1,1", "in metres, but .* in feet"),
        ("x,y,rate (L/s)\n1,1,1", "not in cubes of a unit of length"),
        ("x,y,rate (gpm)\n1,1,1", "not in cubes of a unit of length"),
        ("x,y,rate (1000 m3/a)\n1,1,1", "not in cubes of a unit of length"),
        ("x,y,rate,units\n1,1,1,m3/d\n2,2,2,m3/h", "line 3: the unit is 'm3/h', but on line 2"),
    ],
)
def test_units_that_disagree_are_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        (read_pumping if "rate" in text else read_observations)(write(text + "\n"))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1250", "Łódź Łęczyca Bełchatów Żychlin"),
        ("cp1250", "Plzeň Říčany Třebíč Děčín Kroměříž Příbram Přerov Břeclav"),
        ("cp1251", "Москва Тверь Казань Самара"),
        ("cp1252", "München Köln Gießen Lübeck"),
        ("cp1252", "Orléans Besançon Nîmes Sète"),
        ("cp1254", "Iğdır Şanlıurfa Muğla Çorum"),
        ("cp932", "東京 大阪 札幌 さいたま"),
    ],
)
def test_names_keep_their_letters_in_any_code_page(tmp_path, encoding, names):
    rows = "".join(f"{name},0.{n}5,0.25,135.{n}\n" for n, name in enumerate(names.split()))
    (tmp_path / "t.csv").write_text("well,x,y,head\n" + rows, encoding)
    assert read_observations(tmp_path / "t.csv").names == names.split()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,value,sd,error\n1,1,1,1,1\n", "'sd' and 'error'. Choose one with --columns noise="),
        ("x,y,head,water level\n1,1,1,1\n", "2 columns named 'value' or the like"),
        ("x,y,head (m),sd (cm)\n1,1,1,1\n", "in centimetres, but .* in metres"),
        ("x,y,head,sd\nm,m,m,mm\n1,1,1,1\n", "in millimetres, but .* in metres"),
        ("x,y,head,error %\n1,1,1,1\n", "is in '%'"),
        ("lon,lat,head\n1,1,1\n", "--columns x=NAME,y=NAME,value=NAME"),
        ("x,y,head,sd\n1,1,1,2 cm\n", "line 2: 'sd' is '2 cm'"),
        ("x,y,head,weight\n1,1,1,-2\n", "line 2: the weight is -2"),
        ("x,y,head,weight\n1,1,1,2\n2,2,2,\n", "line 3: 'weight' is empty"),
        ("1 2 3 4\n", "no header, and 4 columns"),
        ("# depth north east\n1 2 3\n", "no column is named"),
        ("x,y,value\n1,2,3,5\n2,2,3,5\n", "Decimal commas need semicolons"),
        ("x,y,value\n1,1,NA\n", "line 2: .* no row is left"),
        ("x,y,value\n1,1,<0.1\n", "line 2: 'value' is '<0.1'"),
    ],
)
def test_what_cannot_be_told_is_refused(write, text, message):
    with pytest.raises(InputError, match=message):
        read_observations(write(text))


@pytest.fixture
def workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("2024")
    for row in (["Survey"], [], ["Well", "X", "Y", "Head"], ["#1", *ROWS[0], "checked"]):
        sheet.append(row)
    sheet.append(["dry", 0.5, 0.5, None])
    sheet.append([7, *ROWS[1]])
    book.save(tmp_path / "wells.xlsx")
    return tmp_path / "wells.xlsx"


def test_a_workbook_is_read_from_the_sheet_with_the_table(workbook):
    read = read_observations(workbook)
    assert rows_of(read) == ROWS
    assert read.names == ["#1", "7"]
    assert read.table.lines == [4, 6]
    assert "read the sheet '2024'" in read.notes[-1]


def test_a_damaged_workbook_is_refused_or_read_right(workbook):
    whole, random = workbook.read_bytes(), np.random.default_rng(0)
    for place in random.integers(len(whole), size=25):
        workbook.write_bytes(whole[:place] + b"\x00\xff" + whole[place + 2 :])
        with suppress(InputError):
            assert rows_of(read_observations(workbook)) == ROWS


@pytest.mark.parametrize("name", ["Unnamed: 0", "patient_id", "PatientID", "ID number", "case"])
def test_an_identifier_is_no_feature(write, name):
    numbers = range(101, 113) if name == "case" else range(0, 120, 10)
    rows = "".join(f"{number},{30 + n * n},{n % 2}\n" for n, number in enumerate(numbers))
    assert read_labelled(write(f"{name},age,label\n{rows}")).names == ("age",)


def test_features_whose_names_resemble_identifiers_are_kept(write):
    read = read_labelled(write("lipid,body mass index,label\n3,20,0\n5,30,1\n"))
    assert read.names == ("lipid", "body mass index")


def test_named_features_are_used_whatever_they_look_like(write):
    path = write("dose_id,age,label\n1,30,0\n2,40,1\n")
    assert read_labelled(path, features=["Dose_ID"]).features.tolist() == [[1], [2]]


def test_truth_values_are_features_and_incomplete_cases_are_left_out(write):
    text = "smoker,age,label\nTrue,30,0\nno,NA,1\nyes,-999,1\nyes,50,\nFALSE,40,1\n"
    read = read_labelled(write(text))
    assert read.features.tolist() == [[1, 30], [0, 40]]
    assert read.labels.tolist() == [0, 1]


NAMES = st.text("#ABé 1-", max_size=4).filter(lambda name: not name.strip().startswith("# "))
NUMBERS = st.floats(-900, 900).map(lambda number: round(number, 4))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(NAMES, NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=4),
    st.permutations(range(4)),
    st.sampled_from(",;\t|"),
)
def test_no_well_is_lost_to_its_name_or_the_order_of_columns(
    tmp_path_factory, rows, order, delimiter
):
    cells = [("well", "x", "y", "head")]
    cells += [(name + "1", *(f"{number:.4f}" for number in rest)) for name, *rest in rows]
    path = tmp_path_factory.mktemp("wells") / "t.csv"
    path.write_text("".join(delimiter.join(row[i] for i in order) + "\n" for row in cells), "utf-8")
    assert rows_of(read_observations(path)) == [list(row[1:]) for row in rows]


HEADERS = [
    "x,y,value",
    "well;x;y;head;sd",
    "# x y value",
    "a,b,label",
    "date,hospitalizedCurrently",
    "",
]
PIECES = [*',;\t \n\n"#.-1', "0.5", "1,5", "NA", "-999", "1e400", "0e999", "m", "\r", "2020-03-01"]


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.sampled_from(HEADERS), st.lists(st.sampled_from(PIECES), max_size=30))
def test_any_text_is_read_or_refused_with_the_files_name(tmp_path_factory, header, pieces):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_text(header + "\n" + "".join(pieces))
    for read in (read_observations, read_labelled, read_hospitalisations, read_numbers):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", RuntimeWarning)
                read(path)
        except InputError as error:
            assert str(path) in str(error)
