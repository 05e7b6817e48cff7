"""Jumps, totals, conditions, and each channel's and each reading's own noise, against exact likelihoods."""

from itertools import pairwise

import exact
import numpy as np
import pyro.distributions as dist
import pytest
import sympy
import torch
from pyro import poutine
from scipy import stats
from scipy.integrate import quad
from torch.testing import assert_close

import pyro_daoden as dd

TIMES = np.array([0, 1, 2, 2, 3.5, 4, 6, 9.0])
DOSES = np.array([5, 0, 0, 3, 0, 0, 2, 0.0])
PRIORS = {"k": dist.LogNormal(-1.0, 0.5), "share": dist.HalfNormal(0.3)}
DOSED = "C = A / weight \n A' = -k * A \n A += dose"
KNOWN = {"initial": {"A": 1}, "process_noise": "none"}


def amount(t, k=0.3, row=8):
    """At the time `t`, after the doses of the rows before `row`."""
    given = (t >= TIMES) & (np.arange(8) < row)
    return np.exp(-k * t) + (DOSES * given * np.exp(-k * (t - TIMES))).sum()


def amounts(k=0.3):
    return np.array([amount(t, k, row) for row, t in enumerate(TIMES)])


def record(*channels, names=("C",), **marks):
    controls = np.c_[DOSES, np.full(8, 2.0)]
    given = {"times": TIMES, "controls": controls, "control_names": ["dose", "weight"], "names": names}
    return dd.Observations(np.stack(channels, -1), **given, **marks)


def log_likelihood(data, values, **options):
    """In the kernel and in plain torch."""
    field = dd.ODE(DOSED, params=PRIORS)
    model = dd.StateSpaceModel.for_data(
        data, field=field, dtype=torch.float64, substeps=16, **KNOWN | options
    )
    given = {f"transition.field.{name}": torch.tensor(own).double() for name, own in values.items()}
    found = []
    for compiled in (True, False):
        with dd.use_kernels(compiled):
            trace = poutine.trace(poutine.condition(model.marginal, given)).get_trace(data)
        found.append(trace.nodes["x"]["fn"].log_factor.item())
    return found


def noisy(signal, seed=0):
    return signal * np.random.default_rng(seed).lognormal(0, 0.1, len(signal))


VALUES = {"k": 0.3, "share": 0.2}


def test_a_reading_comes_before_its_rows_dose_and_may_read_controls_and_the_time():
    signal = amounts() / 2 + 0.1 * TIMES
    x = noisy(signal)
    found = log_likelihood(record(x), VALUES, observe={"C": "C + 0.1 * t"}, obs_std=0.4)
    assert found == pytest.approx([stats.norm.logpdf(x, signal, 0.4).sum()] * 2, abs=1e-3)


def test_each_channel_has_its_family_and_its_level():
    signal = amounts()
    counts = np.random.default_rng(0).poisson(3 * signal)
    x = noisy(signal / 2), noisy(signal, 1), counts, noisy(signal, 2)
    options = {
        "observe": {"b": "A", "c": "3 * A", "d": "A"},
        "emission": {"b": "lognormal", "c": "poisson", "d": "student"},
        "obs_std": {"C": "sqrt(0.01 + (share * C)^2)", "b": 0.3, "d": "share * A"},
    }
    expected = (
        stats.norm.logpdf(x[0], signal / 2, np.hypot(0.1, 0.1 * signal))
        + stats.lognorm.logpdf(x[1], 0.3, scale=signal)
        + stats.poisson.logpmf(counts, 3 * signal)
        + stats.t.logpdf(x[3], 4, signal, 0.2 * signal)
    )
    found = log_likelihood(record(*x, names=["C", "b", "c", "d"]), VALUES, positive=False, **options)
    assert found == pytest.approx([expected.sum()] * 2, abs=1e-3)


@pytest.mark.parametrize("further", [None, 0.3])
def test_known_errors_add_to_any_level_in_quadrature(further):
    errors, x = np.linspace(0.1, 0.8, 8), noisy(amounts() / 2)
    found = log_likelihood(record(x, errors=errors[:, None]), VALUES, obs_std=further)
    expected = stats.norm.logpdf(x, amounts() / 2, np.hypot(errors, further or 0)).sum()
    assert found == pytest.approx([expected] * 2, abs=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "lognormal"])
def test_a_censored_reading_has_the_probability_of_its_side(family):
    signal, x = amounts() / 2, noisy(amounts() / 2)
    sides = np.where(x < 1.0, -1, x > 2.1)
    assert set(sides) == {-1, 0, 1}
    x = x.clip(1.0, 2.1)
    law = stats.norm(signal, 0.25) if family == "gaussian" else stats.lognorm(0.25, scale=signal)
    expected = np.choose(sides + 1, [law.logcdf(x), law.logpdf(x), law.logsf(x)]).sum()
    found = log_likelihood(record(x, censored=sides[:, None]), VALUES, emission=family, obs_std=0.25)
    assert found == pytest.approx([expected] * 2, abs=1e-3)


def test_a_total_is_the_integral_since_the_row_before():
    signal = np.array([0, *(quad(lambda t: 0.3 * amount(t), a, b)[0] for a, b in pairwise(TIMES))])
    x = np.where(signal > 0, noisy(signal), np.nan)
    found = log_likelihood(record(x, names=["urine"]), VALUES, observe={"urine": "total(k * A)"}, obs_std=0.2)
    assert found == pytest.approx([np.nansum(stats.norm.logpdf(x, signal, 0.2))] * 2, abs=1e-3)


def test_the_kernel_and_plain_torch_agree_under_process_noise():
    x = noisy(amounts() / 2)
    data = record(x.clip(1.0), censored=-1 * (x < 1.0)[:, None])
    found = log_likelihood(data, VALUES, obs_std={"C": "share * C"}, process_noise={"A": 0.3})
    assert found[0] == pytest.approx(found[1], abs=2e-3)


@pytest.mark.parametrize("objective", [dd.IWAE(2), dd.FIVO(3)], ids=["iwae", "fivo"])
@pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
def test_svi_has_the_same_loss_and_gradient_without_the_kernels(objective):
    x = noisy(amounts() / 2)
    lost = np.where(np.diff(TIMES, prepend=0) > 0, x, np.nan)
    data = record(x.clip(1.0), lost, names=["C", "urine"], censored=np.c_[-1 * (x < 1.0), np.zeros(8)])
    options = {"observe": {"urine": "total(k * A)"}, "obs_std": {"C": "share * C"}, "initial": {"A": 1}}
    model, guide = exact.build(data, field=dd.ODE(DOSED, params=VALUES), **options)
    ours = exact.loss_and_gradient(objective, model, guide, data)
    with dd.use_kernels(False):
        assert_close(ours, exact.loss_and_gradient(objective, model, guide, data), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("sign", ["<", "<=", ">", ">=", "=="])
def test_where_and_sign_are_the_same_in_the_kernels_in_torch_and_in_sympy(sign):
    ode = dd.ODE(f"x' = 0 \n y' = where(x {sign} 1, 2 * x, log(x + 5)) + sign(x - 1)")
    x = np.array([0.0, 1.0, 2.0])
    holds = {"<": x < 1, "<=": x <= 1, ">": x > 1, ">=": x >= 1, "==": x == 1}[sign]
    expected = np.where(holds, 2 * x, np.log(x + 5)) + np.sign(x - 1)
    model = dd.StateSpaceModel(dd.Transition(ode, dd.ProcessNoise(2)), dd.Emission(2), dd.InitialState(2))
    result = dd.Fit(model, dd.LaplaceGuide(model))
    for compiled in (True, False):
        with dd.use_kernels(compiled):
            np.testing.assert_allclose(result.simulate(np.c_[x, 0 * x], 1)[:, 0, 1], expected, atol=1e-5)
    rate = result.equations().sympy()[sympy.Symbol("y")]
    np.testing.assert_allclose([float(rate.subs("x", own)) for own in x.astype(int)], expected)


def test_a_long_chain_of_named_quantities_stays_small():
    lines = ["q0 = x", "q1 = x", *(f"q{k} = (q{k - 1} + q{k - 2}) / 2" for k in range(2, 80)), "x' = -q79"]
    assert dd.ODE("\n".join(lines))(torch.tensor([3.0])).item() == -3


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x' = -q \n q = 2 * x", "defined further down"),
        ("x' = -x \n y += 1", "only a state can jump"),
        ("x' = -x \n x += 1 \n x += 2", "Add the jumps up"),
        ("x = 1 \n x' = -x", "first state in initial"),
        ("x' = where(x, 1, 2)", "comparison is missing"),
        ("x' = where(x < 1, 2)", "comma is missing"),
        ("x' = (x < 1)", "only in where"),
    ],
)
def test_faulty_lines_are_named(text, words):
    with pytest.raises(ValueError, match=words):
        dd.ODE(text)


ONES, SIDE = np.ones(8), np.eye(8)[:, :1]


@pytest.mark.parametrize(
    ("marks", "options", "words"),
    [
        ({"errors": -ONES[:, None]}, {}, "must be positive"),
        ({"errors": np.where(SIDE, np.nan, 1)}, {}, "every reading of a channel"),
        ({"errors": ONES[:4, None]}, {}, "one per value"),
        ({"censored": SIDE > 0}, {}, "must tell the side"),
        ({"censored": 2 * SIDE}, {}, "must be -1"),
        ({"censored": SIDE}, {"emission": "student"}, "can be censored"),
        ({"errors": ONES[:, None]}, {"emission": "poisson"}, "no error of its own"),
        ({}, {"obs_std": {"c": 1.0}}, "names the channel 'c'"),
        ({}, {"obs_std": {"C": "shar"}}, "unknown name 'shar'"),
        ({}, {"obs_std": {"C": -1}}, "positive number"),
        ({}, {"emission": {"C": "normal"}}, "emission must be"),
        ({}, {"observe": {"C": "total(A)"}}, "Add a row for the start"),
        ({}, {"field": dd.ODE("C' = dose - C")}, "looks like doses"),
        ({}, {"field": "bilinear"}, "looks like doses"),
        (
            {},
            {"field": "bilinear", "physics": dd.ODE("C' = -C \n C += dose"), "interpolation": "hold"},
            "physics",
        ),
    ],
)
def test_bad_input_is_refused_with_its_cause(marks, options, words):
    options = {"field": dd.ODE(DOSED, params=PRIORS)} | options
    with pytest.raises(ValueError, match=words):
        data = record(ONES, interpolation=options.pop("interpolation", None), **marks)
        dd.StateSpaceModel.for_data(data, **options)
