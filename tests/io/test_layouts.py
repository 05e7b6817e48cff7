"""Tables that are not simply a header above a row per time."""

import calendar

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from pyro_daoden import Observations

pytestmark = pytest.mark.filterwarnings("error")

MONTHS = list(calendar.month_abbr)[1:]
NUMBERS = [str(month) for month in range(1, 13)]
LONG = "time,variable,value\n0,prey,30\n0,fox,4\n1,prey,47\n2,prey,70\n2,fox,9\n"
PIVOTED = [[30, 4], [47, np.nan], [70, 9]]


def by_month(header, separator=",", total=()):
    rows = [header, [2001, *range(1, 13), *total], [2003, *range(13, 25), *total]]
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def assert_dates(data, dates):
    assert_array_equal(data.time_coordinates()[0], np.array(dates, dtype="datetime64[us]"))


def assert_monthly(data):
    assert data.values.tolist() == [[[value] for value in range(1, 25)]]
    assert_dates(data, [f"{year}-{month:02}" for year in (2001, 2003) for month in range(1, 13)])


@pytest.mark.parametrize(
    "text",
    [
        by_month(["Year", *MONTHS]),
        by_month(["YR", *(name.upper() for name in calendar.month_name[1:])], " "),
        by_month(["Jahr", "Jän.", "Feb.", "März", "Apr.", "Mai", *MONTHS[5:9], "Okt.", "Nov.", "Dez."], ";"),
        by_month(["year", *(f"rain_{name}" for name in MONTHS)]),
        by_month(["year", *"JFMAMJJASOND"]),
        by_month(["year", *NUMBERS]),
        by_month(["", *NUMBERS]),
        by_month(MONTHS, " "),
        "Rain at the pier\n\n" + by_month(["", *MONTHS]),
        "# " + by_month(["year", *MONTHS], "\t"),
        "Month,2001,2003\n" + "".join(f"{name},{at},{at + 12}\n" for at, name in enumerate(MONTHS, 1)),
    ],
)
def test_years_by_months(load, text):
    assert_monthly(load(text))


def test_a_total_is_left_out_aloud_and_columns_override(load):
    text = by_month(["Year", *MONTHS, "Annual"], total=[99])
    with pytest.warns(UserWarning, match="Left out 'Annual'"):
        assert_monthly(load(text))
    data = load(text, columns=["Feb", "Annual"])
    assert (data.times.tolist(), data.values.tolist()) == ([[2001, 2003]], [[[2, 99], [14, 99]]])


def test_years_by_months_with_sequences_and_missing_codes(load):
    text = "site,year,Mar,Jan,Feb\nb,2002,6,4,5\na,2001,9,7,8\nb,2001,3,1,-99.9\n"
    data = load(text, sequence="site", missing=-99.9)
    assert (data.sequence_names.tolist(), data.lengths.tolist()) == (["b", "a"], [6, 3])
    assert_array_equal(data.values[0, :, 0], [1, np.nan, 3, 4, 5, 6])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (LONG, {}),
        (LONG, {"columns": "value"}),
        (LONG.replace("variable", "name"), {}),
        (LONG.replace("variable", "animal"), {"columns": ["prey", "fox"]}),
        ("t,species,count\n0,prey,30\n1,prey,47\n2,prey,70\n0,fox,4\n2,fox,9\n", {}),
        ("t,parameter,value,unit\n2,prey,70,g\n2,fox,9,kg\n1,prey,47,g\n0,fox,4,kg\n0,prey,30,g\n", {}),
    ],
)
def test_long_form(load, text, options):
    data = load(text, **options)
    assert (data.names, data.times.tolist()) == (["prey", "fox"], [[0, 1, 2]])
    assert_array_equal(data.values[0], PIVOTED)


def test_long_form_with_sequences_replicates_and_controls(load):
    data = load("sequence,t,variable,value\nq,0,a,1\np,0,a,2\nq,0,b,3\nq,0,a,4\np,1,b,5\n")
    assert (data.sequence_names.tolist(), data.times.tolist()) == (["q", "p"], [[0, 0], [0, 1]])
    assert_array_equal(data.values, [[[1, 3], [4, np.nan]], [[2, np.nan], [np.nan, 5]]])
    data = load(LONG, controls="prey")
    assert (data.names, data.controls.ravel().tolist()) == (["fox"], [30, 47, 70])
    data = load("t,variable,value,pump\n0,a,1,7\n0,b,2,7\n1,a,3,8\n", controls="pump")
    assert (data.names, data.controls.ravel().tolist()) == (["a", "b"], [7, 8])
    assert load(LONG, sequence="variable").shape == (2, 3, 1)


@pytest.mark.parametrize(
    ("header", "rows", "dates"),
    [
        ("year,month", ["2023,12", "2024,2"], ["2023-12", "2024-02"]),
        ("Month,Year", ["December,2023", "Feb,2024"], ["2023-12", "2024-02"]),
        ("year,quarter", ["2023,1", "2023,4"], ["2023-01", "2023-10"]),
        ("day,month,year", ["31,1,2024", "9,2,2024"], ["2024-01-31", "2024-02-09"]),
        ("YY,MM,DD,hh,mm", ["2024,1,1,23,5", "2024,1,2,0,0"], ["2024-01-01T23:05", "2024-01-02"]),
        ("year,doy", ["2024,60", "2024,61.5"], ["2024-02-29", "2024-03-01T12"]),
        ("Year,Day,Hour", ["2024,60,2330", "2024,60,2400"], ["2024-02-29T23:30", "2024-03-01"]),
        ("date,hour", ["2024-05-01,23", "2024-05-02,1"], ["2024-05-01T23", "2024-05-02T01"]),
        ("Date,Time", ["13.05.2024,9:30", "13.05.2024,24:00"], ["2024-05-13T09:30", "2024-05-14"]),
        ("Date,Time", ["5/13/2024,12:30 AM", "5/13/2024,1:00 PM"], ["2024-05-13T00:30", "2024-05-13T13"]),
        ("date,time", ["20240501,22:00:05", "20240502,05:00:00"], ["2024-05-01T22:00:05", "2024-05-02T05"]),
    ],
)
def test_a_time_in_several_columns(load, header, rows, dates):
    data = load(f"{header},x\n{rows[0]},1.5\n{rows[1]},2.5\n")
    assert (data.names, data.values.ravel().tolist()) == (["x"], [1.5, 2.5])
    assert_dates(data, dates)


def test_numbered_days_with_hours(load):
    assert load("day,hour,x\n1,0,5\n1,12,6\n2,6,7\n").times.tolist() == [[1, 1.5, 2.25]]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("year,doy\n2023,100\n2024,95\n", ["doy"]),
        ("year,mm,x\n2023,11,1\n2024,9,2\n", ["mm", "x"]),
        ("year,month,day,hour,min,max\n2024,1,1,5,2,7\n2024,1,1,6,3,8\n", ["min", "max"]),
        ("date,hr,x\n2024-01-01,20,1\n2024-01-02,22,2\n", ["hr", "x"]),
        ("t,index,x\n0,100,1\n1,101,2\n2,102,4\n", ["index", "x"]),
        ("t,set,out,mag\n0,1,2,3\n1,2,3,4\n", ["set", "out", "mag"]),
        ("t,species,value\n0,12,1\n1,14,2\n", ["species", "value"]),
    ],
)
def test_measurements_with_misleading_names_stay_channels(load, text, names):
    assert load(text).names == names


@pytest.mark.parametrize(
    "text",
    [
        "rownames,t,x\n1,0.5,3\n2,1.5,4\n",
        "Unnamed: 0,t,x\n4,0.5,3\n9,1.5,4\n",
        "t,RECORD,x\n0.5,70,3\n1.5,71,4\n",
        '"t" "x"\n"1" 0.5 3\n"2" 1.5 4\n',
        "Logger: A\nSerial: 12\nSite: the pier\nStep: 1 s\nBy: me\nNote: none\n\nt,x\ns,furlongs\n0.5,3\n1.5,4\n",
        "t,x\nTS,Deg C\n,Avg\n0.5,3\n1.5,4\n",
        "# A title\n#\n# t x\n# ----\n0.5 3\n1.5 4\n",
        "# t x\n# Missing values are -99\n0.5 3\n1.5 4\n",
        "# Columns: t, x\n0.5 3\n1.5 4\n",
        "# t x\n# s m/s\n0.5,3\n1.5,4\n",
        "# t x\n# s m/s\n0.5 3\n1.5 4\n",
    ],
)
def test_counters_preambles_and_commented_headers(load, text):
    data = load(text)
    assert (data.names, data.times.tolist(), data.values.ravel().tolist()) == (["x"], [[0.5, 1.5]], [3, 4])


@pytest.mark.parametrize("day", ["2024-05-01", "1 May 2024"])
def test_toa5(load, day):
    preamble = "TOA5,pier,CR1000,1,OS,CPU:a,1,Table\nTIMESTAMP,RECORD,AirT\nTS,RN,Deg C\n,,Avg\n"
    data = load(preamble + f"{day} 00:00:00,0,11.5\n{day} 00:10:00,1,NAN\n")
    assert_array_equal(data.values, [[[11.5], [np.nan]]])
    assert_dates(data, ["2024-05-01", "2024-05-01T00:10"])


@pytest.mark.parametrize(
    ("text", "message", "names"),
    [
        ("index,t,x\n0,0.5,3\n1,1.5,4\n", "Left out 'index'", ["x"]),
        ("t x\n1 0.5 3\n2 1.5 4\n", "one name too few", ["x"]),
        ('"B" "day"\n"1978-01-22" 1 1\n"1978-01-23" 6 2\n', "Left out 'day'", ["B"]),
        ("year,month,decimal date,x\n1958,3,1958.2,5\n1958,4,1958.3,6\n", "Left out 'decimal date'", ["x"]),
        ("n,x\n1,5\n2,3\n3,8\n4,1\n5,2\n", "'n' seems to hold row numbers", ["n", "x"]),
        ("# time mean level\n0.5 3\n1.5 4\n", "seems to name the columns", ["x1", "x2"]),
        ("year,Q1,Q2,Q3,Q4\n2001,1,2,3,4\n", "parts of the year", ["value"]),
    ],
)
def test_a_guess_is_said_aloud(load, text, message, names):
    with pytest.warns(UserWarning, match=message):
        assert load(text).names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (by_month(["year", *MONTHS[9:], *MONTHS[:9]]), "spans two calendar years"),
        (by_month(["year", *MONTHS]).replace("2003", "2001"), "Row 3.*repeats a year"),
        (by_month(["year", *MONTHS]).replace("2003", "Mean"), "Row 3.*no year"),
        (by_month(["year", *MONTHS]).replace("14", "***"), "Row 3, column 'Feb'.*missing="),
        (by_month([]), "no header, and may hold years by months"),
        ("year,month," + ",".join(f"d{n}" for n in range(1, 32)) + "\n2001,1" + ",5" * 31, "days of a month"),
        (LONG.replace("variable", "site"), "sequence=.*list its labels in columns="),
        ("site,t,variable,value\np,0,a,1\nq,0,a,2\n", "'site', 'value'.*sequence="),
        ("t,variable,value\n0,a,1\n1,a,2\n0,a,3\n1,a,4\n", "Row 4.*earlier"),
        ("t,variable,value,unit\n0,a,1,g\n1,a,2,kg\n", "Row 3.*second unit"),
        ("year,month,day,x\n2023,2,28,1\n2023,2,29,2\n", "Row 3.*no day of its month"),
        ("year,month,x\n2023,12,1\n2023,13,2\n", "Row 3.*no month"),
        ("yy,mm,dd,x\n96,1,1,3\n96,1,2,4\n", "Row 2.*four digits"),
        ("year,month,week,x\n2024,1,1,3\n2024,1,2,4\n", "all look like time"),
        ("date,time,x\n2024-01-01,10:00,1\n2024-01-01,noon,2\n", "Row 3.*no time of day"),
        ("t,x\n1,0,5\n2,1,5\n", "Row 2 has 3 cells"),
    ],
)
def test_errors_name_the_cause(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize(
    "text",
    [
        "time,0,2,4\nprey,30,47,70\nfox,4,,9\n",
        "Zeit;4,0;2,0;0\nprey;70;47;30\nfox;9;NA;4\n",
        "animal,0 h,2 h,4 h\nprey,30,47,70\nfox,4,,9\n",
        "prey,30,47,70\nt,0,2,4\nfox,4,,9\n",
        "Run 5\nBegun,2024-05-01\n\nCycle No.,1,2,3\nt (s),0,2,4\nprey,30,47,70\nfox,4,,9\n\nEnded,2024-05-02\n",
    ],
)
def test_time_across(load, text):
    data = load(text)
    assert (data.names, data.times.tolist()) == (["prey", "fox"], [[0, 2, 4]])
    assert_array_equal(data.values[0], PIVOTED)


def test_dates_across_with_labels_as_channels_or_sequences(load):
    text = "region,town,height,5/30/22,5/31/22\nN,Ayr,12,1,2\nN,Oban,7,3,4\n"
    with pytest.warns(UserWarning, match="Left out 'region', 'height'"):
        data = load(text, controls="Ayr")
    assert (data.names, data.values.ravel().tolist(), data.controls.ravel().tolist()) == (
        ["Oban"],
        [3, 4],
        [1, 2],
    )
    assert_dates(data, ["2022-05-30", "2022-05-31"])
    data = load("town,what,2001,2002\nAyr,a,1,2\nAyr,b,3,4\nOban,a,5,6\nOban,b,7,8\n", sequence="town")
    assert (data.names, data.sequence_names.tolist()) == (["a", "b"], ["Ayr", "Oban"])
    assert data.values.tolist() == [[[1, 3], [2, 4]], [[5, 7], [6, 8]]]


def test_a_frame_with_dates_across_is_labelled_by_its_index():
    frame = pd.DataFrame(PIVOTED, pd.date_range("2024", periods=3), ["prey", "fox"])
    data = Observations(frame.T)
    assert (data.names, data.dt) == (["prey", "fox"], 1)
    assert_array_equal(data.values[0], PIVOTED)


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        ("time,1,2\n0,5,6\n1,7,8\n", {}, ["1", "2"]),
        ("lead,2020-01-01,2020-02-01\n0,5,6\n1,7,8\n", {"time": "lead"}, ["2020-01-01", "2020-02-01"]),
        ("p,1990,1995\np,1991,1998\nq,1001,1998\n", {"sequence": 0}, ["x2", "x3"]),
        ("Span,2020-01-01,2020-01-05\nRows,3,4\n\nt,x,y\n0,1,2\n1,2,3\n", {}, ["x", "y"]),
        ("Date,By,Run\n2020-01-01,Kim,3\n\nt,x\n0,1\n1,2\n2,3\n3,4\n", {}, ["x"]),
        ("On growth\nsee pages\n10 20 30 40\nk = 3 per day\nValues: t x\n0 1\n1 2\n2 3\n", {}, ["x"]),
    ],
)
def test_numbers_and_dates_above_an_ordinary_table(load, text, options, names):
    assert load(text, **options).names == names


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,x\n0,1\n1,2\n\nt,y,z\n0,1,2\n1,2,3\n2,3,4\n", "Row 5 .* two tables.* row 1"),
        ("a,b\n0,1\n1,2\nSecond run\nc,d\n0,1\n1,2\n", "Row 5 .* two tables.* row 1"),
        ("OD\ntime,0,9\nA1,1,2\n\nGFP\ntime,0,9\nA1,3,4\n", "Row 6 .* two tables.* row 2"),
        ("time,0,9\nA1,1,2\nA1,3,4\n", "Row 3.*names a second row"),
        ("time,0,9\nA1,1,2\nA2,OVER,OVER\n", "Row 3, column '0': 'OVER'"),
        ("well,30 min,1 h\nA1,1,2\n", "differ in unit"),
        ("well,0,9\nA1,1,2\nA2,3,4\n", "If time runs across"),
        ("town,01/02/2024,01/03/2024\nAyr,1,2\n", "ambiguous.*dayfirst"),
    ],
)
def test_two_tables_and_faults_where_time_runs_across(load, text, message):
    with pytest.raises(ValueError, match=message):
        load(text)


@pytest.mark.parametrize("times", [[1, 2, 3], [0, 0.5, 4]])
def test_a_column_that_counts_up_in_each_sequence_is_time(load, times):
    rows = [f"{site},{7 * at % 5},{time}\n" for site in "pq" for at, time in enumerate(times, ord(site))]
    text = "site,x,visit\n" + "".join(rows)
    with pytest.warns(UserWarning, match="'visit' counts up"):
        data = load(text, sequence="site")
    assert (data.names, data.times.tolist()) == (["x"], [times, times])
    assert load(text, sequence="site", columns=["x", "visit"]).names == ["x", "visit"]
