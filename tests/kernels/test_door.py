"""The switch that turns the kernels off, and what their door refuses."""

import os
import subprocess
import sys
import warnings

import exact
import pytest
import torch
from pyro import poutine
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden import kernels
from pyro_daoden.data.span import Span
from pyro_daoden.model.solver import Solver

DATA = dd.Observations([row[:length] for row, length in zip(exact.waves(3, 9, 5), (9, 4, 7))])


def log_joint(model, data, z):
    return poutine.trace(poutine.condition(model, {"z": z})).get_trace(data).log_prob_sum()


@pytest.mark.parametrize("objective", [dd.IWAE(3), dd.FIVO(3)], ids=type)
@pytest.mark.parametrize("field", ["bilinear", "conv"])
def test_plain_torch_gives_the_same_loss_and_gradient_without_any_kernel(monkeypatch, field, objective):
    model, guide = exact.build(DATA, field=field, process_noise="network", dtype=torch.float32)
    compiled = exact.loss_and_gradient(objective, model, guide, DATA, n_step=2)
    monkeypatch.setattr("numba.core.registry.CPUDispatcher.__call__", lambda *_: pytest.fail("a kernel ran"))
    with dd.use_kernels(False), warnings.catch_warnings(action="error"):
        plain = exact.loss_and_gradient(objective, model, guide, DATA, n_step=2)
    assert kernels.enabled()
    assert_close(plain[0], compiled[0], rtol=1e-4, atol=0)
    assert (plain[1] - compiled[1]).norm() < 1e-3 * compiled[1].norm()


def test_the_environment_turns_them_off():
    command = [sys.executable, "-c", "import pyro_daoden as dd; print(dd.kernels.enabled())"]
    assert subprocess.check_output(command, env=os.environ | {"PYRO_DAODEN_KERNELS": "0"}).strip() == b"False"


def test_a_second_derivative_raises_or_is_right():
    system = exact.linear_system()
    data, z = system.simulate(1, 3)

    def hessian():
        return torch.autograd.functional.hessian(lambda z: log_joint(system.model, data, z), z).reshape(6, 6)

    with pytest.raises(NotImplementedError, match="use_kernels"):
        hessian()
    with dd.use_kernels(False):
        assert_close(-hessian(), system.posterior(data).covariance[0].inverse())


def test_parts_of_different_widths_are_refused():
    with pytest.raises(ValueError, match=r"(?s)(?=.*\b3\b)(?=.*\b5\b)"):
        transition = dd.Transition(dd.PolynomialField(3), dd.ProcessNoise(3))
        model = dd.StateSpaceModel(transition, dd.Emission(5), dd.InitialState(5))
        log_joint(model, DATA, torch.zeros(3, 9, 5))


@pytest.mark.parametrize(("states", "controls", "coefficients"), [(4, 1, 15), (3, 2, 15), (3, 1, 10)])
def test_a_flow_of_the_wrong_shape_is_refused(states, controls, coefficients):
    tape = dd.PolynomialField(3, control_dim=1).tape()._replace(coefficients=torch.zeros(3, coefficients))
    with pytest.raises(ValueError, match="must"):
        kernels.flow(tape, torch.zeros(2, states), Span(torch.ones(2, 1), torch.zeros(2, 1, controls)))


def test_the_plain_flow_takes_times_from_another_device():
    class Remote(torch.Tensor):
        def numpy(self):
            raise TypeError("can't convert a device's tensor to numpy")

        def cpu(self):
            return self.as_subclass(torch.Tensor)

    span = Span(torch.full((1, 1), 0.1).as_subclass(Remote), torch.zeros(1, 1, 0))
    assert Solver(0.05).reference(lambda z: -z, torch.ones(1, 1), span).item() == pytest.approx(
        0.904837, abs=1e-5
    )


def test_the_slow_path_is_named_once():
    model, guide = exact.build(DATA, field="mlp", operator=torch.tanh, state_dim=5)
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(3):
            dd.FIVO(2).loss(model, guide, DATA)
    assert [warning.category for warning in caught] == [dd.SlowPathWarning]
