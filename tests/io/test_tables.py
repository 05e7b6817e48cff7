import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyro_daoden import Observations
from pyro_daoden.data.arrays import to_dates
from pyro_daoden.io.readers import read

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,algae (µg/l),rotifers\n0.5,1.25,-3\n1,NaN,1200.5\n2.5,0.75,8\n"
VALUES = np.array([[1.25, -3], [np.nan, 1200.5], [0.75, 8]])
HEADER, *ROWS = CLEAN.splitlines(keepends=True)


def assert_clean(data):
    assert (data.names, data.time_name) == (["algae (µg/l)", "rotifers"], "time")
    assert_array_equal(data.values[0], VALUES)
    assert data.times[0].tolist() == [0.5, 1, 2.5]


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")},
    **{f"missing {word!r}": CLEAN.replace("NaN", word) for word in ("", "NA", "n/a", "#N/A", "null", "-")},
    "decimal commas": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "thousands": CLEAN.replace("1200.5", '"1,200.5"'),
    "typographic minus": CLEAN.replace("-", "−"),
    "comments": '# a, b, "c\n' + HEADER + ROWS[0] + "# refilled\n" + "".join(ROWS[1:]),
    "title": "Run 7, tank B\nRows,3\n\n" + CLEAN,
    "padded title": "Run 7,,\nRows,3,\n,,\n" + CLEAN + ",,\n",
    "units row": HEADER + "d,µg/l,1/ml\n" + "".join(ROWS),
    "dashes": HEADER + "-,-,-\n" + "".join(ROWS),
    "commented header": "# " + CLEAN,
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "newest first": HEADER + "".join(ROWS[::-1]),
    "row numbers": "," + HEADER + "".join(f"{at},{row}" for at, row in enumerate(ROWS)),
    "unnamed time": CLEAN.removeprefix("time"),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_people_save_it(load, name):
    assert_clean(load(SAVED[name]))


def test_code_pages(load):
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert_clean(load(CLEAN.encode("cp1252")))
    russian = "t,рысь\n0,1\n1,2\n".encode("cp1251")
    with pytest.warns(UserWarning, match="Names wrong.* encoding="):
        load(russian)
    for wrong in ("utf-8", "no such codec"):
        with pytest.raises(ValueError, match=f"cannot be read as '{wrong}'.* encoding="):
            load(russian, encoding=wrong)
    assert load(russian, encoding="cp1251").names == ["рысь"]


@pytest.mark.parametrize("separator", [" ", ",", "\t"])
@pytest.mark.parametrize(("header", "names"), [([], ["x1", "x2"]), (["a", "b"], ["a", "b"])])
def test_savetxt(tmp_path, separator, header, names):
    np.savetxt(tmp_path / "x.txt", VALUES, delimiter=separator, header=separator.join(header))
    data = read(tmp_path / "x.txt")
    assert data.names == names
    assert_array_equal(data.values[0], VALUES)


def test_floats_survive_exactly(load):
    values = np.random.default_rng(0).normal(size=(50, 3)) * [1e-9, 1, 1e9]
    assert_array_equal(load(pd.DataFrame(values).to_csv()).values[0], values)


def test_choosing_columns(load):
    data = load(CLEAN, columns=[" ROTIFERS", "algae"])
    assert data.names == ["rotifers", "algae (µg/l)"]
    assert_array_equal(data.values[0], VALUES[:, ::-1])
    data = load(CLEAN, controls=2, time="Time")
    assert (data.names, data.control_names) == (["algae (µg/l)"], ["rotifers"])
    assert_array_equal(data.controls[0], VALUES[:, 1:])
    assert load("t,x,note\n0,1,ok\n1,2,\n", columns="x").shape == (1, 2, 1)


def test_dt_replaces_the_time_column(load):
    data = load("step,x\n0,5\n1,6\n2,7\n", dt=0.25)
    assert (data.names, data.times[0].tolist()) == (["x"], [0, 0.25, 0.5])
    with pytest.warns(UserWarning, match="Row 5: 'step' is not evenly spaced"):
        load("step,x\n0,5\n1,6\n2,7\n9,8\n", dt=0.25)


def test_long_format(load):
    data = load("Site,day,x\nNA,0,1\nEU,0,2\nNA,3,3\nNA,4,4\nEU,2,5\n", sequence="site")
    assert (data.sequence_names.tolist(), data.lengths.tolist()) == (["NA", "EU"], [3, 2])
    assert_array_equal(data.values[..., 0], [[1, 3, 4], [2, 5, np.nan]])
    assert data.times.tolist() == [[0, 3, 4], [0, 2, 2]]


@pytest.mark.parametrize("text", ["x,y\n1,2\n,\n3,4\n", "x\n1\n\n3\n"])
def test_an_empty_row_keeps_its_place_without_a_time_column(load, text):
    with pytest.warns(UserWarning, match="Row 3 is empty"):
        assert_array_equal(load(text).values[0, :, 0], [1, np.nan, 3])


def test_decimal_years_are_no_dates(load):
    data = load("year,count\n1900.1,2115.1\n1900.5,1984.3\n")
    assert (data.times.tolist(), data.values.ravel().tolist()) == ([[1900.1, 1900.5]], [2115.1, 1984.3])


def test_labels_that_differ_only_in_case(load):
    with pytest.warns(UserWarning, match="Row 3.*'NORTH' and 'north' are read as two"):
        assert len(load("sequence,x\nnorth,1\nNORTH,2\n")) == 2


def test_missing_codes(load):
    with pytest.warns(UserWarning, match="missing=-999"):
        assert_clean(load(CLEAN.replace("NaN", "-999")))
    assert_clean(load(CLEAN.replace("NaN", "-999.0"), missing=-999))
    assert_clean(load(CLEAN.replace("NaN", "<LOD"), missing=["<lod"]))


@pytest.mark.parametrize(
    ("cells", "options"),
    [
        (["2024-02-01", "2024-02-13"], {}),
        (["2024/2/1", "2024/2/13"], {}),
        (["20240201", "20240213"], {}),
        (["01.02.2024", "13.02.2024"], {}),
        (["2/1/2024 12:00 AM", "2/13/2024 12:00 AM"], {}),
        (["01/02/24", "13/02/24"], {"dayfirst": True}),
        (["1 Feb 2024", '"February 13, 2024"'], {}),
        (["2024-02-01T01:00+01:00", "2024-02-12T19:00-05:00"], {}),
    ],
)
def test_dates(load, cells, options):
    data = load("Date,x\n" + "".join(f"{cell},1\n" for cell in cells), **options)
    assert (data.dt, data.time_name) == (12, "Date")
    assert data.time_coordinates()[0, 0] == np.datetime64("2024-02-01")


def test_options_settle_what_is_ambiguous(load):
    text = 'date,x\n01/01/2024,"1,234"\n01/02/2024,"2,500"\n'
    data = load(text, dayfirst=True, decimal=",")
    assert (data.dt, data.values.ravel().tolist()) == (31, [1.234, 2.5])
    data = load(text, dayfirst=False, decimal=".")
    assert (data.dt, data.values.ravel().tolist()) == (1, [1234, 2500])
    assert load("x\n1,5\n2,25\n", decimal=",").values.ravel().tolist() == [1.5, 2.25]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("# note\n\n" + CLEAN.replace("0.75", "low"), {}, r"Row 6, column 'algae .*'low' is not a number"),
        ("t,x\n0,bad\n1,2\n2,3\n", {}, "Row 2, column 'x': 'bad'"),
        ("x,y\n(1.5),(2.5)\n1,2\n3,4\n", {}, "Row 2, column 'x'"),
        ("0,1\n0.5,0.25\n1.5,2.5\n", {}, "Row 1 may hold names or values"),
        ("x\nbad\n2\n3\n", {}, "Row 2, column 'x': 'bad'"),
        (CLEAN.replace("-3", "inf"), {}, "Row 2.*infinite"),
        ("t,pond,x\n0,1,5.5\n0,2,6.5\n1,1,4.5\n1,2,3.5\n", {}, "Row 3 repeats a time.*'pond'.*sequence="),
        (CLEAN.replace("2.5", "0.7"), {}, "Row 4.*earlier than the time of row 3"),
        (CLEAN.replace("2.5", ""), {}, "Row 4.*not a time"),
        (CLEAN + "Total,2,1205.5\n", {}, "Row 5.*'Total'"),
        (CLEAN + HEADER + "3,1,1\n4,1,1\n", {}, "Row 5"),
        (CLEAN + "3,1\n", {}, "Row 5 has 2 cells"),
        (CLEAN + "3,1,2,5\n", {}, "Row 5 has 4 cells"),
        (CLEAN + '3,1,"2\n4,1,2\n', {}, "Row 5 opens a quote"),
        ("x\n1,5\n2,25\n", {}, "Row 2 .*decimal"),
        ("date,x\n01/01/2024,1\n01/02/2024,2\n", {}, "Row 3.*dayfirst"),
        ("date,x\n13/01/2024,1\n01/14/2024,2\n", {}, "Row 3.*same order"),
        ("date,x\n2024-01-01,1\n2024-13-01,2\n", {}, "Row 3.*not a time"),
        ("date,x\n2023-02-28,1\n2023-02-29,2\n", {}, "Row 3.*not a time"),
        ('t,x\n0,"1,234"\n1,987\n', {}, "Row 2.*decimal="),
        ("t;x\n0;987\n1;1.234\n", {}, "Row 3.*decimal="),
        ("t;x\n0;1,5\n1;2,5\n2;3.5\n", {}, "Row 4.*decimal mark"),
        ("t,x,note\n0,1,ok\n1,2,ok\n", {}, "Row 2, column 'note'.*columns="),
        ("t,x,y\n0,1,\n1,2,\n", {}, "'y' has no values.*columns="),
        ("t,x,x\n0,1,2\n1,2,3\n", {}, "Two columns are named 'x'"),
        ("t,,y\n0,1,2\n1,2,3\n", {}, "Column 2 has values but no name"),
        ("t,x (a),x (b)\n0,1,2\n", {"columns": "x"}, "matches"),
        ("s,t,x\na,0,1\n,1,2\n", {"sequence": "s"}, "Row 3.*names no sequence"),
        (CLEAN, {"columns": "lynx"}, "'lynx'.*Choose from 'time'"),
        (CLEAN, {"controls": "algae"}, "Row 3.*missing control"),
        (CLEAN, {"controls": "algae", "columns": "algae"}, "chosen twice"),
        (CLEAN, {"time": "time", "dt": 1}, "Both time and dt"),
        (HEADER, {}, "No rows"),
        ("", {}, "No rows"),
        (b"PK\x03\x04\xff", {}, "not a text file"),
    ],
)
def test_errors_are_one_line_that_names_the_cause(load, text, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        load(text, **options)
    assert "\n" not in str(caught.value)


def workbook(file, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file


def test_workbooks(tmp_path):
    file = tmp_path / "data.xlsx"
    rows = [HEADER.strip().split(","), [0.5, 1.25, -3], [1, None, "1200.5"], [], [2.5, 0.75, 8]]
    assert_clean(read(workbook(file, notes=[["Read me"]], data=[["Title"], [], *([None, *r] for r in rows)])))
    dated = [["when", "x"], [datetime.date(2024, 2, 1), 1], [datetime.datetime(2024, 2, 2, 12), 2]]
    with pytest.raises(ValueError, match=r"'one', 'two' .* sheet="):
        read(workbook(file, one=rows, two=dated))
    assert read(file, sheet="Two").dt == 1.5


@pytest.mark.parametrize(
    ("cell", "message"), [("#DIV/0!", "Row 3, column 'x'"), ("=1+1", "Row 3 has a formula")]
)
def test_a_workbook_cell_without_a_number(tmp_path, cell, message):
    with pytest.raises(ValueError, match=message):
        read(workbook(tmp_path / "data.xlsx", data=[["t", "x"], [0, 1], [1, cell], [2, 3], [3, 4]]))


@pytest.mark.parametrize("order", [1, -1])
def test_rows_at_one_time_are_replicates(tmp_path, order):
    rows = ["0,10.1", "0,9.8", "1,7.5", "1,7.3", "2,5.5"][::order]
    (tmp_path / "a.csv").write_text("\n".join(["time,conc", *rows]))
    data = read(tmp_path / "a.csv")
    assert data.times.tolist() == [[0, 0, 1, 1, 2]] and data.dt == 1
    assert data.values.flatten().tolist() == pytest.approx([10.1, 9.8, 7.5, 7.3, 5.5])


def test_a_copied_row_is_pointed_out(tmp_path):
    (tmp_path / "a.csv").write_text("time,conc\n0,10.1\n1,7.5\n1,7.5\n")
    with pytest.warns(UserWarning, match="Row 4 has the time and the values of the row before"):
        assert read(tmp_path / "a.csv").shape == (1, 3, 1)


@pytest.mark.parametrize("name", ["ΔT/°C ± β²", "µS/cm", "温度"])
def test_symbols_do_not_hide_that_text_is_utf_8(load, name):
    assert load(f"t,{name}\n0,−1\n1,2\n").names == [name]


@pytest.mark.parametrize("fill", [9999, 999.9, -99.99, -9999, -32768, 65535, 1e20, -1e34, 9.96921e36])
def test_a_fill_far_from_the_other_values_is_missing(load, fill):
    frame = pd.DataFrame({"t": [0, 1, 2, 3], "x": [-1.5, fill, 4, 2]})
    for source in (frame, frame.astype("float32"), frame.set_index("t").to_xarray()):
        with pytest.warns(UserWarning, match="'x' holds .* read as missing"):
            assert_array_equal(Observations(source).values.ravel(), [-1.5, np.nan, 4, 2])
    assert frame.x[1] == fill
    with pytest.warns(UserWarning, match="read as missing") as said:
        assert load(frame.to_csv(index=False)).mask.sum() == 3
    advised = str(said[0].message).partition("missing=")[2].rstrip(".")
    assert load(frame.to_csv(index=False), missing=advised).mask.sum() == 3


@pytest.mark.parametrize("values", [[1010.2, 999.9, 1011], [120, 999, 800], [3, 9999, 20_000], [999, 999]])
def test_nines_near_the_other_values_are_measurements(load, values):
    assert load("x\n" + "\n".join(map(str, values))).values.ravel().tolist() == values


def test_a_doubtful_fill_is_kept_and_pointed_out(load):
    with pytest.warns(UserWarning, match="-999, which is read as a number"):
        assert load("x\n-700\n-999\n650\n").mask.all()


@pytest.mark.parametrize(
    ("zone", "hours"), [("UTC+01:00", 11), ("GMT+1", 11), ("UTC-0300", 15), ("utc +5:30", 6.5)]
)
@pytest.mark.parametrize("header", ["time", "date,time"])
def test_an_offset_from_utc_has_its_usual_sign(load, zone, hours, header):
    stamp = ("1970-01-01," if "," in header else "1970-01-01 ") + f"12:00 {zone}"
    assert load(f"{header},x\n{stamp},1\n").times.item() * 24 == pytest.approx(hours)


@pytest.mark.parametrize("zone", ["Europe/Paris", "Europe/Lisbon", "America/Denver", "Australia/Adelaide"])
@pytest.mark.parametrize("minutes", [60, 20])
def test_local_times_through_both_changes_of_the_clock_are_evenly_spaced(load, zone, minutes):
    local = pd.date_range("2023-03-01", "2023-11-10", freq=f"{minutes}min", tz=zone).tz_localize(None)
    with pytest.warns(UserWarning, match="summer time ends"):
        data = load(pd.DataFrame({"time": local, "x": 1}).to_csv(index=False))
    assert data.time_coordinates()[0, 0] == local[0]
    assert (np.diff(data.time_coordinates()) == np.timedelta64(minutes, "m")).all()


def test_replicates_in_the_night_of_a_clock_change_stay_replicates(load):
    data = load("time,x\n" + "".join(f"2023-10-29 0{at // 2}:00,{at}\n" for at in range(10)))
    assert len(data.times.unique()) == 5


@pytest.mark.parametrize(("start", "step"), [("2031-05-01", 1), ("1999-01-01T00:00:00.000250", 10**6)])
def test_dates_keep_their_microseconds(start, step):
    dates = np.datetime64(start, "us") + np.arange(50) * np.timedelta64(step * 7, "us")
    assert_array_equal(Observations(np.ones((50, 1)), times=dates).time_coordinates()[0], dates)


def test_the_rounding_of_a_step_does_not_add_up_to_microseconds():
    dates = np.datetime64("2024-05-01T01", "us") + np.arange(2000) * np.timedelta64(1, "h")
    past = Observations(np.ones((2, 1)), times=dates[:2])
    assert_array_equal(to_dates(past.times[0, -1].item() + np.arange(1, 1999) * past.dt), dates[2:])


def test_a_row_of_totals_is_no_sequence_in_silence(load):
    with pytest.warns(UserWarning, match="Row 4.*'Total' is read as a sequence"):
        assert len(load("sequence,x\np,1\nq,2\nTotal,3\n")) == 3
