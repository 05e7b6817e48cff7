"""Equations as text: what they mean, and how bad ones are refused."""

import math

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_daoden as dd

DATA = dd.Observations(np.random.default_rng(0).normal(size=(6, 1)), dt=1.0, names=["x"])


def rate(expression, x=2.0, **params):
    return float(dd.ODE(f"x' = {expression}", params=params)(torch.tensor([x], dtype=torch.float64)))


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        ("-x^2", -4),
        ("x^-1", 0.5),
        ("x^3^2", 512),
        ("3 * x ** 2 + 1", 13),
        ("12 / x / 3", 2),
        ("1 - x - 3", -4),
        ("1e-1 * x + .5 # a remark", 0.7),
        ("max(1, x, 1.5) − 3 · min(x, 0.5)", 0.5),
        ("cos(pi * x) + log(x)", 1 + math.log(2)),
    ],
)
def test_arithmetic(expression, expected):
    assert rate(expression) == pytest.approx(expected)


def test_any_word_names_a_parameter():
    assert rate("lambda * x + β + pi + E", **{"lambda": 3, "β": 0.5, "pi": 10, "E": 100}) == 116.5
    priors = dict.fromkeys(["training", "text", "forward"], dist.Uniform(1.0, 1.001))
    assert rate("training + text + forward", **priors) == pytest.approx(3, abs=0.01)


def test_the_three_kinds_of_line():
    field = dd.ODE("x'' = -2 * x - x' + t\n\n dy/dt = u * x\nw' = y")
    slope = field(torch.tensor([1.0, 3.0, 5.0, 7.0]), torch.tensor([10.0]), t=0.5)
    assert list(field.rates) == ["x", "x'", "y", "w"] and slope.tolist() == [3, -4.5, 10, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nx' = -gama * x", r"line 2, column 7: unknown name 'gama'. Did you mean 'gamma'\?"),
        ("x' = ln(x)", r"line 1, column 6: unknown function 'ln'. Did you mean 'log'\?"),
        ("x' = 2 x", r"column 8: an operator is missing before 'x'"),
        ("x' = (1 + x", r"column 12: a bracket is still open"),
        ("x' = 1 +", r"column 9: found the end of the line"),
        ("x' = x.real", r"column 7: '.' cannot stand here"),
        ("x' = sin(x, 1)", "give sin one argument"),
        ("x' = 1e999", "too large"),
        ("x ~ 1", "line 1, column 1: begin the line with"),
        ("x' = 1\nx' = 2", "line 2.*has an equation already"),
        ("# nothing", "There are no equations"),
        ("x' = " + "(" * 60 + "x" + ")" * 60, "nested over 50 deep"),
        ("x' = " + "x + " * 5_000 + "x", "the limit is 20,000"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_text_is_pointed_at(text, message):
    with pytest.raises(ValueError, match=message):
        dd.StateSpaceModel.for_data(DATA, field=dd.ODE(text, params={"gamma": 1.0}))


def test_the_longest_sum_needs_no_recursion():
    assert rate("+".join(["x"] * 9_000)) == 18_000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": {"y": "x"}}, "observe names the channel 'y'"),
        ({"observe": {"x": "X"}}, "Did you mean 'x'"),
        ({"initial": {"X": 1}}, "initial names 'X'.*Did you mean 'x'"),
        ({"initial": {"x": "x0"}}, "unknown name 'x0'"),
        ({"initial": {"x": -1}, "positive": True}, "is positive, but starts at -1"),
        ({"initial": {"x": dist.Poisson(3.0)}}, "continuous distribution of one number"),
        ({"positive": ["y"]}, "positive names 'y'"),
        ({"state_dim": 2}, "The equations have 1 states"),
        ({"emission": "poisson"}, "Counts must be whole numbers"),
    ],
)
def test_bad_options_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        dd.StateSpaceModel.for_data(DATA, field=dd.ODE("x' = -x"), **options)


PIECES = [*"xyt+-*/^(),.'=[]\"\n #:_19e", "x' = ", "dy/dt = ", "**", "sin(", "max(", "lambda", "__import__"]


@settings(max_examples=400)
@given(st.sampled_from(["", "x' = "]), st.text() | st.lists(st.sampled_from(PIECES), max_size=8).map("".join))
def test_random_text_is_a_field_or_a_value_error(start, rest):
    try:
        field = dd.ODE(start + rest)
    except ValueError:
        return
    z = torch.ones(field.state_dim)
    assert field(z, torch.ones(field.control_dim)).shape == z.shape and field.tape() is not None


@pytest.mark.parametrize("code", ["open({!r}, 'w')", "__import__('pathlib').Path({!r}).touch()"])
def test_text_never_runs(code, tmp_path):
    code = code.format(str(tmp_path / "ran"))
    for options in ({"observe": {"x": code}}, {"initial": {"x": code}}):
        with pytest.raises(ValueError, match="unknown function"):
            dd.StateSpaceModel.for_data(DATA, field=dd.ODE("x' = -x"), **options)
    with pytest.raises(ValueError, match="unknown function"):
        dd.ODE(f"x' = {code}")
    assert not list(tmp_path.iterdir())
