import shlex
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import pyro_daoden as dd
from pyro_daoden.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line):
        try:
            status = main(shlex.split(line))
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture
def refused(run):
    """Run a command line that must fail with one line, and return that."""

    def refused(line):
        status, _, err = run(line)
        lines = [line for line in err.splitlines() if not line.startswith("Read ")]
        assert status != 0 and len(lines) == 1 and lines[0].startswith("pyro-daoden: error: "), err
        return lines[0]

    return refused


@pytest.fixture
def waves(run):
    """A table that is also in waves.csv."""
    time = 3 + 0.25 * np.arange(30)
    noise = 0.05 * np.random.default_rng(0).normal(size=(2, 30))
    frame = pd.DataFrame({"time": time, "a": np.sin(time) + noise[0], "b": 5 + np.cos(time) + noise[1]})
    frame.loc[4, "a"] = np.nan
    frame.to_csv("waves.csv", index=False)
    return frame


@pytest.fixture
def save(run):
    """Save an untrained fit of a file as fit.pt. Its field is zero, and it follows the data closely."""

    def save(path, **options):
        data = dd.read(path, **options)
        model = dd.StateSpaceModel.for_data(data, obs_std=0.02, substeps=1)
        dd.Fit(model, dd.LaplaceGuide(model), data=data).save("fit.pt")

    return save
