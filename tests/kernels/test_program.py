"""For random equations, the kernels' values and derivatives are torch's."""

import pyro.distributions as dist
import pytest
import torch
from hypothesis import assume, example, given
from hypothesis import strategies as st
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden import kernels
from pyro_daoden.data.span import Span
from pyro_daoden.model.fields import ResidualField
from pyro_daoden.model.priors import substituted
from pyro_daoden.model.solver import Solver

# Every form is finite for all real arguments.
ONE = "sin({})", "cos({})", "tanh({})", "abs({})", "-({})", "({})^2", "({})**3", "exp(sin({}))"
ONE += "tan(tanh({}))", "log(1 + ({})^2)", "sqrt(2 + cos({}))", "(2 + sin({}))^-2", "(2 + sin({}))^1.5"
TWO = "({} + {})", "({} - {})", "{} * {}", "({}) / (2 + cos({}))", "min({}, {})", "max({}, {})"
TWO += ("(2 + sin({}))^tanh({})",)
expressions = st.recursive(
    st.sampled_from(["x", "y", "a", "b", "c", "u", "t", "pi", "0.7", "2"]),
    lambda inner: (
        st.builds(str.format, st.sampled_from(ONE), inner)
        | st.builds(str.format, st.sampled_from(TWO), inner, inner)
    ),
    max_leaves=6,
)
EVERY_FORM = [" + ".join(form.format("a * x - y", "b * y + t * u") for form in forms) for forms in (ONE, TWO)]


def problem(first, second, rows, residual=False):
    """A field, its parameters' values, states, and two intervals with a cubic control."""
    torch.manual_seed(rows)
    params = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(0.0, 1.0), "c": -0.3}
    ode = dd.ODE(f"x' = {first}\ny' = {second}", params=params).double()
    ode.connect(["u"])
    values = {(ode, name): torch.randn((), dtype=torch.float64, requires_grad=True) for name in "ab"}
    field = ode
    if residual:
        added = dd.PolynomialField(
            2, control_dim=1, loc=torch.randn(3), scale=1 + torch.rand(3), time_scale=2
        )
        torch.nn.init.normal_(added.coefficients, std=0.2)
        field = ResidualField(ode, added).double()
    parts = (
        0.01 * torch.rand(rows, 2),
        torch.randn(rows, 2, 1),
        torch.randn(rows, 2),
        torch.randn(rows, 2, 3, 1),
    )
    z = (torch.rand(rows, 2, dtype=torch.float64) - 0.5).requires_grad_()
    return field, values, z, Span(*(part.double() for part in parts))


def gradient(output, inputs, **options):
    if not output.requires_grad:
        return [torch.zeros_like(own) for own in inputs]
    return torch.autograd.grad(output, inputs, materialize_grads=True, retain_graph=True, **options)


@pytest.mark.parametrize(("positive", "residual"), [((), False), ((1,), False), ((), True)])
@given(first=expressions, second=expressions, rows=st.integers(1, 20))
@example(*EVERY_FORM, 17)
def test_value_and_adjoint(positive, residual, first, second, rows):
    field, values, z, span = problem(first, second, rows, residual)
    inputs, seed = [z, *values.values(), *field.parameters()], torch.randn_like(z)
    with substituted(values):
        assert Solver(0.004).tape(field, positive) is not None
        found = Solver(0.004).flow(field, z, span, positive)
        with dd.use_kernels(False):
            expected = Solver(0.004).flow(field, z, span, positive)
    assume(expected.abs().max() < 20)
    assert_close(found, expected)
    assert_close(gradient((found * seed).sum(), inputs), gradient((expected * seed).sum(), inputs))


@pytest.mark.parametrize("positive", [(), (0, 1)])
@given(first=expressions, second=expressions, rows=st.integers(1, 20))
@example(*EVERY_FORM, 17)
def test_jacobians_and_their_adjoint(positive, first, second, rows):
    field, values, z, span = problem(first, second, rows)
    parameters = list(values.values())
    with substituted(values):
        tape = Solver().tape(field, positive)
        with dd.use_kernels(False):
            forecast = Solver().flow(field, z, span, positive)
    assume(forecast.abs().max() < 20)
    by_state = torch.stack([gradient(own.sum(), [z], create_graph=True)[0] for own in forecast.T], 1)
    found, seed = kernels.flow_jacobian(tape, z, span)[1], torch.randn_like(by_state)
    assert_close(found, by_state)
    inputs = [z, *parameters]
    assert_close(gradient((found * seed).sum(), inputs), gradient((by_state * seed).sum(), inputs))
    by_parameter = torch.tensor([gradient(own, parameters) for own in forecast[-1]], dtype=z.dtype)
    assert_close(kernels.flow_slopes(tape, z, span)[-1], by_parameter)


def test_a_root_of_zero_is_flat_where_it_is_cut_off():
    field, values, z, span = problem("-a * sqrt(max(x - 5, 0))", "0", 3)
    with substituted(values):
        tape = Solver().tape(field)
    forecast, jacobian = kernels.flow_jacobian(tape, z, span)
    assert_close(jacobian, torch.eye(2).to(z).expand(3, 2, 2))
    assert_close(gradient(forecast.sum(), [z])[0], torch.ones_like(z))
