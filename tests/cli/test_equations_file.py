"""`fit --equations`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyro_daoden as dd
from pyro_daoden.cli import equations, messages

DECAY = """\
# Cases are a known share of x.
share = 1 / 2
k ~ LogNormal(log(share), 1)
x' = -k * x
x(0) ~ Gamma(400, 1)
observe cases (new) = share * x
"""


@pytest.fixture
def cases(run):
    days = np.repeat(np.arange(10), 2)
    counts = np.random.default_rng(0).poisson(200 * np.exp(-0.3 * days))
    pd.DataFrame({"day": days, "cases (new)": counts}).to_csv("cases.csv", index=False)


def test_fit_and_forecast(run, cases):
    Path("decay.txt").write_text(DECAY, encoding="utf-16", newline="\r\n")
    status, out, err = run(
        "fit cases.csv --equations decay.txt --emission poisson --positive --process-noise none"
    )
    assert status == 0 and "dx/dt = -k * x" in out and "warning" not in err
    assert float(dd.load("cases.pt").parameters()["k"].mean()) == pytest.approx(0.3, abs=0.02)
    assert (
        run("reconstruct cases.pt cases.csv").status
        == run("forecast cases.pt cases.csv --steps 1").status
        == 0
    )
    assert len(pd.read_csv("cases-reconstruction.csv")) == 20
    assert pd.read_csv("cases-forecast.csv")["mean"].item() == pytest.approx(200 * np.exp(-3), rel=0.2)


def test_the_example_in_the_help_is_read(run):
    Path("sir.txt").write_text(equations.EXAMPLE)
    ode, options = equations.read(Path("sir.txt"), [])
    assert equations.EXAMPLE in run("fit --help").out
    assert list(ode.rates) == ["S", "I"] and ode.params["N"] == 763 and ode.params["gamma"].loc == -1
    assert options["observe"] == {"B": "total(gamma * I)"} and options["initial"]["S"] == "N - 1"
    assert options["emission"] == {"B": "negbin"} and options["obs_std"]["B"].scale == 1
    assert ode.equations.lines() == ["sick = I / N", "I += 0.1"]


def test_a_trial_with_doses_errors_and_a_limit(run):
    rng, hours = np.random.default_rng(0), np.arange(0, 24, 1.0)
    doses = 10.0 * (hours % 12 == 0)
    level = np.tril(doses * np.exp(-0.3 * np.abs(hours[:, None] - hours)), -1).sum(1)
    measured = np.r_[np.nan, rng.normal(level[1:], np.hypot(0.05, 0.05 * level[1:]))]
    columns = {
        "time": hours,
        "dose": doses,
        "C": measured.clip(0.6),
        "sd": 0.05,
        "side": -1 * (measured < 0.6),
    }
    pd.DataFrame(columns).to_csv("trial.csv", index=False)
    lines = "A' = -k * A", "A += dose", "k ~ LogNormal(-1, 1)", "A(0) = 0", "noise C = 0.05 * A"
    Path("drug.txt").write_text("\n".join([*lines, "observe C = where(A >= 0, A, 0)"]))
    flags = "--controls dose --errors C=sd --censored C=side --process-noise none"
    assert run(f"fit trial.csv --equations drug.txt {flags}").status == 0
    result = dd.load("trial.pt")
    assert result.data.names == ["C"] and result.data.censored.sum() == columns["side"].sum() < 0
    assert float(result.parameters()["k"].mean()) == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-k * x", "-K * x", "line 4, column 7: unknown name 'K'. Did you mean 'k'?"),
        (
            "LogNormal",
            "lognormal",
            "line 3, column 5: unknown distribution 'lognormal'. Did you mean 'LogNormal'?",
        ),
        (
            "Gamma(400, 1)",
            "Gamma(400)",
            "line 5, column 8: give all the arguments of Gamma(concentration, rate)",
        ),
        ("Gamma(400, 1)", "Gamma(400, -1)", "cannot take these values"),
        ("Gamma(400, 1)", "400", "write a distribution here"),
        ("1 / 2", "1 / 0", "line 2, column 9: this comes to inf"),
        ("1 / 2", "k", "line 3, column 19: unknown name 'share'. Only numbers, and constants"),
        ("x(0) ~", "k ~", "line 5, column 1: 'k' is given twice"),
        ("x(0) ~", "x(1) ~", "line 5, column 1: begin the line with"),
        ("share * x", "share * y", "line 6, column 31: unknown name 'y'"),
    ],
)
def test_a_bad_line_is_pointed_at(refused, cases, old, new, message):
    Path("decay.txt").write_text(DECAY.replace(old, new))
    assert message in refused("fit cases.csv --equations decay.txt")


def test_a_parameter_per_sequence(run):
    Path("decay.txt").write_text("x' = -k * x\nk ~ LogNormal(-1, 2) per sequence  # of each patient")
    rate = equations.read(Path("decay.txt"), [])[0].params["k"]
    assert isinstance(rate, dd.PerSequence) and rate.prior.scale == 2
    Path("decay.txt").write_text("x' = -x\nx(0) ~ LogNormal(-1, 2) per sequence")
    with pytest.raises(ValueError, match=r"line 2.*only a parameter"):
        equations.read(Path("decay.txt"), [])


def test_the_posterior_can_be_chosen(run, cases):
    Path("decay.txt").write_text(DECAY)
    line = "fit cases.csv --equations decay.txt --emission poisson --positive --process-noise none --steps 2"
    assert run(f"{line} --posterior laplace").status == 0
    assert "importance sampling" not in dd.load("cases.pt").notes[-1]
    assert messages.with_flags('Use posterior="mcmc".') == "Use --posterior mcmc."
