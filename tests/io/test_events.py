"""NONMEM's layout, and columns of errors and censoring."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import pyro_daoden as dd

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def from_text(text, **options):
        (tmp_path / "trial.csv").write_text(text.replace(" ", "\n"))
        return dd.read(tmp_path / "trial.csv", **options)

    return from_text


@pytest.mark.parametrize("options", [{}, {"sequence": "ID", "columns": ["DV"], "controls": "amt"}])
@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,DV,AMT 7,0,0,200 7,1,18.2,0 7,4,0,0",
        "ID,TIME,DV,AMT 7,0,.,200 7,1,18.2,. 7,4,0,.",
        "ID,TIME,DV,AMT,EVID,MDV,RATE 7,0,0,200,1,1,0 7,1,18.2,0,0,0,0 7,4,0,0,0,0,0",
    ],
)
def test_a_dose_row_is_no_reading(read, text, options):
    data = read(text, **options)
    assert (data.names, data.control_names, data.sequence_names.tolist()) == (["DV"], ["AMT"], [7])
    assert_array_equal(data.values[0, :, 0], [NAN, 18.2, 0])
    assert_array_equal(data.controls[0, :, 0], [200, 0, 0])


def test_endpoints_are_channels_and_keep_their_order_around_a_dose(read):
    text = "id,time,amt,dv,dvid,wt 1,0,.,90,2,60 1,0,50,.,.,60 1,0,.,1,1,60 1,6,.,4,1,61 1,6,.,61,2,61 1,6,.,62,2,61"
    for data in (
        read(text, controls="wt"),
        dd.Observations(pd.read_csv(io.StringIO(text.replace(" ", "\n"))), controls="wt"),
    ):
        assert data.names == ["dv1", "dv2"]
        assert_array_equal(data.times[0], [0, 0, 6, 6])
        assert_array_equal(data.values[0], [[NAN, 90], [1, NAN], [4, 61], [NAN, 62]])
        assert_array_equal(data.controls[0], [[50, 60], [0, 60], [0, 61], [0, 61]])
    assert read(text, columns="dv2").names == ["dv2"]
    with pytest.warns(UserWarning, match="Left out 'wt'"):
        read(text)


def test_compartments_get_their_own_doses_and_cens_is_censoring(read):
    data = read("ID,TIME,DV,AMT,CMT,CENS 1,0,.,10,1,0 1,0,.,20,2,0 1,2,3,.,2,0 1,9,0.5,.,2,1")
    assert (data.names, data.control_names) == (["DV"], ["AMT1", "AMT2"])
    assert_array_equal(data.controls[0, 0], [10, 20])
    assert_array_equal(data.censored[0, :, 0], [0, 0, -1])


@pytest.mark.parametrize(("column", "value"), [("ADDL", 3), ("SS", 1), ("RATE", 5), ("EVID", 4), ("BLQ", 1)])
def test_what_would_be_misread_is_refused(read, column, value):
    with pytest.raises(ValueError, match=f"Row 2, column '{column}'"):
        read(f"ID,TIME,DV,AMT,{column} 1,0,0,200,{value} 1,1,18.2,0,0")


@pytest.mark.parametrize("columns", [None, ["flux", "hue"]])
def test_columns_of_errors_and_sides_are_no_channels(read, columns):
    text = "time,flux,sd,hue,side 0,1.5,0.1,7.5,0 1,2.5,0.2,5,-1"
    data = read(text, columns=columns, errors={"flux": "sd"}, censored={"hue": "side"})
    assert data.names == ["flux", "hue"]
    assert_array_equal(data.errors[0], [[0.1, NAN], [0.2, NAN]])
    assert_array_equal(data.censored[0], [[0, 0], [0, -1]])
