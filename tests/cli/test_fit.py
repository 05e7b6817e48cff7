"""`fit` and `demo`."""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyro_daoden as dd
from pyro_daoden import fitting

QUICK = "--steps 3 --no-refine"


@pytest.fixture
def call(monkeypatch, refused):
    """The data and options with which a command line calls `fit`."""

    def call(line):
        calls = []

        def record(data, **options):
            calls.append((data, options))
            raise FloatingPointError("The loss is\nnot finite.")

        monkeypatch.setattr(fitting, "fit", record)
        assert refused(line).endswith("The loss is not finite.")
        return calls[0]

    return call


@pytest.mark.parametrize("command", ["", "demo", "fit", "discover", "reconstruct", "forecast"])
def test_help(run, command):
    status, out, _ = run(f"{command} --help")
    assert status == 0 and out.startswith(f"usage: pyro-daoden {command}")


def test_version_as_a_module(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["pyro_daoden", "--version"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("pyro_daoden", run_name="__main__")
    assert capsys.readouterr().out == f"pyro-daoden {dd.__version__}\n"


def test_demo(run):
    status, out, _ = run("demo --quick")
    assert status == 0 and all(text in out for text in ("0.162", "1.685", "1.98", "0.859", "Learned:\ndx/dt"))
    assert Path("demo.png").read_bytes().startswith(b"\x89PNG")


def test_fit_reports_and_saves_whatever_the_names(run, waves):
    names = [r"$\nope{$", "=1+1"]
    waves.set_axis(["time", *names], axis=1).to_csv("odd.csv", index=False)
    status, out, err = run(f"fit odd.csv {QUICK}")
    assert status == 0 and "d[=1+1]/dt =" in out and "checks" in out, err
    assert sorted(os.listdir()) == ["odd-checks.png", "odd-overview.png", "odd.csv", "odd.pt", "waves.csv"]
    assert dd.load("odd.pt").model.units.channel_names == names


def test_fit_is_saved_before_the_report(run, waves, monkeypatch):
    def fail(error):
        def raising(*_, **__):
            raise error

        return raising

    monkeypatch.setattr(dd.Fit, "equations", fail(ValueError("Not these.")))
    monkeypatch.setattr(dd.Fit, "summary", fail(KeyboardInterrupt()))
    status, _, err = run(f"fit waves.csv {QUICK} --out kept.pt")
    assert status == 130 and "warning: No equations: Not these." in err
    assert dd.load("kept.pt").model.state_dim == 2


def test_flags_reach_fit(call, waves):
    assert call("fit waves.csv")[1] == {"progress": False}
    _, options = call(
        "fit waves.csv --field conv --degree 3 --state-dim 4 --emission student --obs-std 0.5 --method full "
        "--objective fivo --no-refine --steps 7 --seed 0 --checkpoint c.pt"
    )
    model = {"field": "conv", "degree": 3, "state_dim": 4, "emission": "student", "obs_std": 0.5}
    training = {"method": "full", "objective": "fivo", "refine": False, "steps": 7, "seed": 0}
    assert options == model | training | {"checkpoint": Path("c.pt"), "progress": False}
    assert call("fit waves.csv --obs-std 1 2")[1]["obs_std"] == [1, 2]


@pytest.mark.parametrize("flags", ["B a", "b,a", "2 1", "2,1 --time 0", "b --columns a"])
def test_ways_to_choose_columns(call, waves, flags):
    assert call(f"fit waves.csv --columns {flags}")[0].names == ["b", "a"]


def test_a_name_beats_a_position_or_a_list(call, waves):
    waves.set_axis(["time", "up, down", "1"], axis=1).to_csv("odd.csv", index=False)
    assert call("fit odd.csv --columns 1 'up, down'")[0].names == ["1", "up, down"]


def test_sheet_by_position(call, waves):
    waves.to_excel("book.xlsx", index=False)
    assert call("fit book.xlsx --sheet 0")[0].names == ["a", "b"]


@pytest.mark.parametrize(
    ("text", "remedy", "flags"),
    [
        ("date,a\n01/02/2024,1\n02/02/2024,2\n", "--dayfirst or --no-dayfirst,", "--no-dayfirst"),
        ("t\ta\n1\t1,234\n2\t2,345\n", "--decimal '.' or --decimal ','.", "--decimal ,"),
        ("t,a,note\n1,1,dry\n2,2,wet\n", "--columns", "--columns a"),
        ("t,a\n1,1\n2,2\n3,lost\n4,4\n5,5\n", "--missing", "--missing lost"),
        (
            "day,hour,a\n1,0,1\n2,24,2\n",
            "(--time), merge them into one, or pass --dt.",
            "--time day --columns a",
        ),
        ("t,a,pond\n1,1,1\n2,2,1\n1,3,2\n2,4,2\n", "(--sequence)", "--sequence pond"),
    ],
)
def test_remedies_work_from_the_shell(refused, call, text, remedy, flags):
    Path("file.csv").write_text(text)
    call(f"fit file.csv {flags}")
    assert remedy in refused("fit file.csv")


def test_a_warning_is_one_line_with_a_remedy_that_works(run, call):
    Path("file.csv").write_text("t,a\n1,1\n2,-999.0\n3,2\n")
    assert call("fit file.csv --missing=-999")[0].mask.sum() == 2
    first = run("fit file.csv").err.splitlines()[0]
    assert first.startswith("pyro-daoden: warning: Column 'a'") and first.endswith("pass --missing=-999.")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "COMMAND"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "Is a directory"),
        ("fit waves.csv --steps 0", "positive integer"),
        ("fit waves.csv --columns time=0", "'time=0' in --columns was not found"),
        ("fit waves.csv --obs-std 1 2 3", "--obs-std must be"),
        ("fit waves.csv --method map --objective iwae", "--objective iwae needs --method full"),
        ("fit waves.csv --field mlp --sparse", "polynomial"),
        ("fit waves.csv --out absent/fit.pt", "does not exist"),
        ("fit waves.csv --out .", "folder"),
        ("fit waves.csv --out ./waves.csv", "overwrite an input"),
        ("fit waves.csv --checkpoint waves.csv", "overwrite an input"),
        ("fit waves.csv --checkpoint waves.pt", "another result"),
        ("demo --out absent/demo.png", "does not exist"),
        ("demo --out demo.txt", "format"),
    ],
)
def test_errors_leave_nothing_behind(refused, waves, line, words):
    assert words in refused(line)
    assert os.listdir() == ["waves.csv"]


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_the_input_is_not_overwritten(refused, waves, link):
    link("waves.csv", "waves-overview.png")
    assert "overwrite an input" in refused("fit waves.csv")


def test_discover(run, waves, refused):
    status, out, _ = run("discover waves.csv --terms 1 a b")
    assert status == 0 and "da/dt = - (" in out and "checks passed" in out
    assert list(dd.load("waves.pt").equations().table.term) == ["1", "b", "a"]
    assert Path("waves-overview.png").exists() and run("forecast waves.pt waves.csv --steps 2").status == 0
    assert "unknown name 'c'" in refused("discover waves.csv --terms c")


def test_discover_what_a_file_of_equations_lacks(run):
    times = np.arange(30) / 3
    levels = np.random.default_rng(0).normal(2 + 3 * np.exp(-times / 2), 0.05)
    pd.DataFrame({"time": times, "level": levels}).to_csv("tank.csv", index=False)
    Path("tank.txt").write_text("h' = -k * h\nk ~ LogNormal(0, 1)\nobserve level = h")
    status, out, _ = run("discover tank.csv --equations tank.txt --terms 1 h^2")
    table = dd.load("tank.pt").equations().table.set_index("term")
    assert status == 0 and "dh/dt = -k * h + (" in out and table["mean"]["1"] == pytest.approx(1, abs=0.1)
