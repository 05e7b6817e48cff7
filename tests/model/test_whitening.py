"""Whitened steps speed a stock optimiser up, and `coefficients` keep their meaning."""

import copy

import numpy as np
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.model.whitening import whitening_matrix

STATES = torch.tensor(dd.systems.lorenz63(10, 100).states).flatten(0, 1)
TRUTH = np.random.default_rng(0).normal(size=(3, 10))


def field_on_the_attractor(whitened=True):
    field = dd.PolynomialField(3, loc=STATES.mean(0), scale=STATES.std(0)).double()
    if whitened:
        field.whiten(STATES, STATES[:, :0])
    return field


def regress(field, steps=300, penalty=lambda field: 0.0, update=lambda optimiser: optimiser.step()):
    true = field_on_the_attractor(whitened=False)
    true.coefficients.data.copy_(torch.tensor(TRUTH))
    slopes, optimiser = true(STATES).detach(), torch.optim.Adam(field.parameters(), lr=0.03)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 0.03 * (1 - step / steps)
        optimiser.zero_grad()
        (((field(STATES) - slopes) / field.scale).square().mean() + penalty(field)).backward()
        update(optimiser)
    return field


def test_the_matrix_decorrelates_the_monomials():
    monomials = torch.randn(5000, 3).double() @ torch.tensor([[1.0, 1, 1], [0, 0.5, 1], [0, 0, 2]]).double()
    white = monomials @ whitening_matrix(monomials)
    assert_close(white.T @ white / len(white), torch.eye(3).double(), atol=0.02, rtol=0)


def test_adam_reaches_the_coefficients_along_the_valleys_too():
    plain, whitened = (regress(field_on_the_attractor(each)).coefficients.detach() for each in (False, True))
    assert abs(whitened - torch.tensor(TRUTH)).max() < 0.01 < 0.3 < abs(plain - torch.tensor(TRUTH)).max()


@pytest.mark.parametrize(
    "read", [lambda field: field.coefficients, lambda field: field.state_dict()["coefficients"]]
)
def test_the_coefficients_alone_give_the_field_right_after_a_step(read):
    field, plain = regress(field_on_the_attractor(), steps=2), field_on_the_attractor(whitened=False)
    expected = copy.deepcopy(field)(STATES)
    plain.coefficients.data.copy_(read(field))
    assert_close(plain(STATES), expected)
    assert field.state_dict().keys() == plain.state_dict().keys()


@pytest.mark.parametrize("way", ["copy", "load"])
def test_coefficients_that_are_set_right_after_a_step_hold(way):
    field, plain = regress(field_on_the_attractor(), steps=2), field_on_the_attractor(whitened=False)
    field.coefficients.data.zero_() if way == "copy" else field.load_state_dict(plain.state_dict())
    assert not field(STATES).any()


def test_a_penalty_on_the_coefficients_has_its_effect():
    field = regress(
        copy.deepcopy(regress(field_on_the_attractor(), 1)), 600, lambda own: own.coefficients.square().sum()
    )
    u = np.c_[np.ones(len(STATES)), (STATES - field.loc) / field.scale]
    design = np.stack([u[:, i] * u[:, j] for i in range(4) for j in range(i, 4)], 1)
    gram = design.T @ design / STATES.numel()
    assert_close(
        field.coefficients.detach().numpy(),
        TRUTH @ gram @ np.linalg.inv(gram + np.eye(10)),
        atol=0.01,
        rtol=0,
    )


@pytest.mark.parametrize("way", ["hook", "gradient", "no gradient", "projection"])
def test_a_program_that_holds_coefficients_still_gets_what_it_would_without_whitening(way):
    linear = torch.arange(10) < 4

    def trained(field):
        coefficients = field.coefficients
        coefficients.data.fill_(0.5).mul_(linear)
        if way == "hook":
            coefficients.register_hook(lambda gradient: gradient * linear)

        def update(optimiser):
            if way == "gradient":
                field.coefficients.grad *= linear
            if way == "no gradient":
                coefficients.grad = None
            optimiser.step()
            if way == "projection":
                coefficients.data *= linear

        return regress(field, steps=5, update=update).coefficients

    found, expected = trained(field_on_the_attractor()), trained(field_on_the_attractor(whitened=False))
    assert found[:, linear].all() and not found[:, ~linear].any()
    assert_close(found, expected)


def test_a_clamp_holds_coefficients_at_their_bound():
    field = field_on_the_attractor()
    coefficients = field.coefficients

    def update(optimiser):
        optimiser.step()
        coefficients.data.clamp_(min=-0.2)

    assert regress(field, update=update).coefficients.min() == -0.2


def test_a_rate_of_zero_for_the_coefficients_holds_them_in_pyro():
    data = dd.systems.lorenz63(2, 10).data
    model = dd.StateSpaceModel.for_data(data)
    optimiser = Adam(lambda name: {"lr": 0.0 if name.endswith("coefficients") else 0.01})
    svi = SVI(model, dd.BiLSTMGuide(model), optimiser, Trace_ELBO())
    for _ in range(3):
        svi.step(data)
    assert not model.transition.field.coefficients.any()


def test_frozen_coefficients_stay_as_they_are():
    field = field_on_the_attractor()
    field.coefficients.requires_grad_(False)
    assert not regress(field, steps=5).coefficients.any()


def test_every_parameters_gradient_is_true():
    field = field_on_the_attractor()
    field(STATES).sum().backward()
    for parameter in field.parameters():
        sums = []
        for value in (1.0, 0.0):  # the field is linear in both
            parameter.data[1, 2] = value
            sums.append(field(STATES).sum())
        assert_close(parameter.grad[1, 2], sums[0] - sums[1])
