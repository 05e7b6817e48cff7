"""The implicit solver and its derivatives against SciPy's Radau, and jumps against exact answers."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden import kernels
from pyro_daoden.data.span import Span
from pyro_daoden.model.priors import substituted
from pyro_daoden.model.solver import Solver

BINDING = "A' = -on*A*B + off*C \n B' = -on*A*B + off*C + feed*sin(t) \n C' = on*A*B - off*C - use*C"
NAMES = "on", "off", "use", "feed"


def equations(text, names):
    ode = dd.ODE(text, params=dict.fromkeys(names, dist.Normal(0.0, 1.0))).double()
    return ode, lambda values: substituted({(ode, name): own for name, own in zip(names, values)})


def radau(rates, start):
    on, off, use, feed = rates

    def field(t, z):
        binding = on * z[0] * z[1] - off * z[2]
        return [-binding, feed * np.sin(t) - binding, binding - use * z[2]]

    return solve_ivp(field, (0, 2), start, "Radau", rtol=1e-9, atol=1e-12).y[:, -1]


def over(*lengths, controls=None):
    dt = torch.tensor([lengths], dtype=torch.float64)
    return Span(dt, dt.new_zeros(1, len(lengths), 0) if controls is None else controls, dt.cumsum(1) - dt)


@pytest.mark.parametrize("seed", range(3))
def test_the_flow_and_its_derivatives_are_radaus(seed):
    rng = np.random.default_rng(seed)
    point = np.r_[10 ** rng.uniform(3, 6, 2), rng.uniform(0.2, 1, 2), rng.uniform(0.5, 2, 3)]
    nudges = 1e-3 * np.diag(point)
    exact = [radau(own[:4], own[4:]) for own in (point, *(point + nudges), *(point - nudges))]
    slopes = (np.array(exact[1:8]) - exact[8:]).T / 2e-3
    ode, at = equations(BINDING, NAMES)
    z = torch.tensor(point[None, 4:])
    with at(torch.tensor(point[:4])):
        tape = Solver(least_steps=32, implicit=True).tape(ode)
        forecast, jacobian = kernels.flow_jacobian(tape, z, over(2.0))
        by_rate = kernels.flow_slopes(tape, z, over(2.0))
        assert not Solver(least_steps=32).flow(ode, z, over(2.0)).abs().max() < 1e3  # RK4 blows up
    np.testing.assert_allclose(forecast[0], exact[0], atol=1e-5)
    np.testing.assert_allclose(torch.cat([by_rate, jacobian], -1)[0].numpy() * point, slopes, atol=2e-5)


@pytest.mark.parametrize("implicit", [False, True])
@pytest.mark.parametrize("jumps", ["", "\n A += use * C^2 + t \n C -= C / 2"], ids=["smooth", "jumps"])
def test_the_adjoints_are_those_of_plain_torch_and_of_differences(implicit, jumps):
    ode, at = equations(BINDING + jumps, NAMES)
    solver, span = Solver(least_steps=2, implicit=implicit), over(0.2, 0.0, 0.1)
    rates = torch.tensor([60.0 if implicit else 1.0, 0.5, 0.4, 0.7], dtype=torch.float64, requires_grad=True)
    z = (1 + torch.rand(3, 1, 3, dtype=torch.float64)).requires_grad_()

    def linearised(rates, z):
        with at(rates):
            return kernels.flow_jacobian(solver.tape(ode), z, span)

    with at(rates):
        both = solver.flow(ode, z, span), solver.reference(ode, z, span)
    assert_close(
        *((own, *torch.autograd.grad(own.square().sum(), [rates, z])) for own in both), atol=1e-6, rtol=1e-6
    )
    assert torch.autograd.gradcheck(linearised, [rates, z], eps=1e-4, atol=1e-4, fast_mode=True)


@given(
    st.lists(st.tuples(st.sampled_from([0.0, 0.5, 2.0]), st.floats(0, 9)), min_size=1, max_size=4),
    st.booleans(),
)
def test_doses_add_up_as_they_do_exactly(rows, implicit):
    ode = dd.ODE("A' = -k*A \n A += dose / 2", params={"k": 0.4}).double()
    lengths, doses = np.array(rows).T
    span = over(*lengths, controls=torch.tensor(doses)[None, :, None])
    found = Solver(0.05, implicit=implicit).flow(ode, torch.ones(1, 1).double(), span)
    left = np.exp(-0.4 * lengths[::-1].cumsum()[::-1])
    assert found.item() == pytest.approx(left[0] + left @ doses / 2, rel=1e-6)


def test_a_fast_dimerisation_from_a_fresh_start_is_followed():
    ode, z = dd.ODE("x' = -1e4 * x^2").double(), torch.ones(1, 1).double()
    assert Solver(least_steps=64, implicit=True).flow(ode, z, over(1.0)).item() == pytest.approx(
        1 / 10_001, rel=1e-3
    )


def test_a_stage_without_a_root_gives_nan():
    ode, z = dd.ODE("x' = x^2").double(), torch.tensor([[100.0]], dtype=torch.float64)
    for run in (Solver(implicit=True).flow, Solver(implicit=True).reference):
        assert run(ode, z, over(1.0)).isnan().all()
