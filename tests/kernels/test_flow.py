import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.testing import assert_close

from pyro_daoden import kernels
from pyro_daoden.data.span import Span, substeps
from pyro_daoden.model.fields import PolynomialField
from pyro_daoden.model.solver import Solver

FIELDS = {
    "dense": {"state_dim": 3},
    "scalar": {"state_dim": 1, "degree": 1},
    "cubic": {"state_dim": 2, "degree": 3},
    "ring": {"state_dim": 6, "radius": 2},
    "wide ring": {"state_dim": 19, "radius": 1},
    "controls": {"state_dim": 2, "control_dim": 2},
    "driven ring": {"state_dim": 4, "radius": 1, "control_dim": 1},
}


def flow(field, z, span, max_step):
    return Solver(max_step).flow(field, z, span)


def rk4(field, z, span, max_step):
    return Solver(max_step).reference(field, z, span)


def random_field(kind, dtype=torch.float64):
    size = FIELDS[kind]["state_dim"] + FIELDS[kind].get("control_dim", 0)
    field = PolynomialField(**FIELDS[kind], loc=torch.randn(size), scale=1 + torch.rand(size), time_scale=2)
    torch.nn.init.normal_(field.coefficients, std=0.2)
    return field.to(dtype)


def random_points(field, rows, intervals=2, particles=()):
    dt = 0.2 * torch.rand(rows, intervals) * (torch.rand(rows, intervals) > 0.2)
    dt[0, 0] = 0.15
    span = Span(dt.to(field.loc), torch.randn(rows, intervals, field.control_dim).to(field.loc))
    return torch.randn(*particles, rows, field.state_dim).to(field.loc).requires_grad_(), span


@pytest.mark.parametrize("kind", FIELDS)
def test_field_is_its_polynomial(kind):
    field = random_field(kind)
    states, point = field.state_dim, torch.randn_like(field.loc)
    variables = (point - field.loc) / field.scale
    expected = []
    for state in range(states):
        sites = (
            range(states) if field.radius is None else range(state - field.radius, state + field.radius + 1)
        )
        inputs = torch.cat([variables[[site % states for site in sites]], variables[states:]])
        terms = torch.stack([inputs[list(monomial)].prod() for monomial in field.monomials])
        expected.append(field.coefficients[state % len(field.coefficients)] @ terms * field.scale[state] / 2)
    assert_close(field(point[:states], point[states:]), torch.stack(expected))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", FIELDS)
@given(rows=st.integers(1, 35), intervals=st.integers(1, 3), max_step=st.sampled_from([None, 0.07]))
def test_kernel_equals_reference(kind, dtype, rows, intervals, max_step):
    torch.manual_seed(rows)
    field = random_field(kind, dtype)
    z, span = random_points(field, rows, intervals, particles=(2,) if rows % 2 else ())
    seed = torch.randn_like(z)
    ends = [integrate(field, z, span, max_step) for integrate in (flow, rk4)]
    ours, theirs = ((end, *torch.autograd.grad(end, (z, field.coefficients), seed)) for end in ends)
    assert_close(ours, theirs, **({"atol": 1e-4, "rtol": 1e-4} if dtype == torch.float32 else {}))


@pytest.mark.parametrize("kind", FIELDS)
def test_gradcheck(kind):
    field = random_field(kind)
    z, span = random_points(field, 2)
    # gradcheck nudges its inputs in place, so the field sees the changed coefficients.
    assert torch.autograd.gradcheck(lambda z, _: flow(field, z, span, 0.07), (z, field.coefficients))


@pytest.mark.parametrize("kind", FIELDS)
def test_jacobians_in_a_standardised_frame(kind):
    field = random_field(kind)
    z, span = random_points(field, 17)
    loc, scale = torch.randn_like(z[0]) / 2, 0.5 + torch.rand_like(z[0])
    tape = field.tape()._replace(max_step=0.11).standardised(loc, scale)
    end, by_state = kernels.flow_jacobian(tape, z, span)
    by_coefficient = kernels.flow_slopes(tape, z, span)
    expected = (rk4(field, loc + scale * z, span, 0.11) - loc) / scale
    assert_close(end, expected)
    for seed in torch.randn(2, *z.shape).double():
        grads = torch.autograd.grad(expected, (z, field.coefficients), seed, retain_graph=True)
        assert_close(torch.einsum("ri,rij->rj", seed, by_state), grads[0])
        assert_close(torch.einsum("ri,rij->j", seed, by_coefficient), grads[1].flatten())


@pytest.mark.parametrize("kind", FIELDS)
def test_jacobian_has_the_gradient_of_double_backward(kind):
    field = random_field(kind)
    z, span = random_points(field, 17)
    end = rk4(field, z, span, 0.11)
    rows = [torch.autograd.grad(column.sum(), z, create_graph=True)[0] for column in end.unbind(-1)]
    ours = kernels.flow_jacobian(field.tape()._replace(max_step=0.11), z, span)
    seeds = [torch.randn_like(each) for each in ours]
    pairs = ours, (end, torch.stack(rows, -2))
    assert_close(*(torch.autograd.grad(pair, (z, field.coefficients), seeds) for pair in pairs))


@pytest.mark.parametrize("integrate", [flow, rk4])
def test_order_is_four(integrate):
    field, z = random_field("dense"), torch.randn(1, 3).double()
    span, counts = Span(torch.ones(1, 1).double(), torch.zeros(1, 1, 0).double()), [4, 8, 16, 32]
    with torch.no_grad():
        solved = solve_ivp(
            lambda _, y: field(torch.tensor(y)), (0, 1), z[0], "DOP853", rtol=1e-13, atol=1e-14
        )
        ends = [integrate(field, z, span, 1 / count)[0].numpy() for count in counts]
    errors = [np.linalg.norm(end - solved.y[:, -1]) for end in ends]
    assert np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(-4, abs=0.2)


def test_backward_twice_gives_the_same_gradient():
    field = random_field("dense")
    end = flow(field, *random_points(field, 5), None).sum()
    assert_close(*(torch.autograd.grad(end, field.coefficients, retain_graph=True) for _ in range(2)))


def test_subclass_with_its_own_forward_is_not_compiled():
    class Drifting(PolynomialField):
        def forward(self, z):
            return super().forward(z) + 1

    span = Span(torch.full((1, 1), 0.5), torch.zeros(1, 1, 0))
    assert_close(flow(Drifting(2), torch.zeros(1, 2), span, None), torch.full((1, 2), 0.5))


def test_substeps_survive_rounding_and_refuse_huge_gaps():
    assert substeps(np.float32([0.0, 1e-6, 0.1, 0.3, 0.31]), 0.1).tolist() == [0, 1, 1, 3, 4]
    with pytest.raises(ValueError, match="time unit"):
        substeps(np.float32([1e6]), 0.1)


def test_field_of_the_wrong_shape_is_explained():
    with pytest.raises(ValueError, match="keep the shape"):
        rk4(torch.nn.Linear(2, 3), torch.zeros(1, 2), Span(torch.ones(1, 1), torch.zeros(1, 1, 0)), None)


def test_a_run_adds_each_shock_and_goes_on_from_the_sum():
    field = PolynomialField(2, control_dim=1).double()
    torch.nn.init.normal_(field.coefficients, std=0.3)
    span = Span(torch.rand(3, 5, 1).double() / 4, torch.randn(3, 5, 1, 1).double())
    z, shocks = torch.randn(7, 3, 2).double(), torch.randn(5, 7, 3, 2).double() / 10
    runs = kernels.Runs(field.tape()._replace(max_step=0.1), span)
    found = runs.carry(z, shocks.clone())
    later = runs.carry(found[1], shocks[2:].clone(), start=2)
    for step in range(5):
        z = rk4(field, z, span.at(step), 0.1).detach() + shocks[step]
        assert_close(found[step], z)
    assert_close(later, found[2:])
