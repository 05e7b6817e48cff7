import numpy as np
import pytest
import sympy
import torch
from exact import build, linear_system, waves
from torch import nn

import pyro_daoden as dd
from pyro_daoden.discovery import polynomial


def without_errors(data, **options):
    model, guide = build(data, **options)
    with pytest.warns(UserWarning, match="no error bars"):
        return model.transition.field, dd.Fit(model, guide).equations()


def evaluate(expression, names, point):
    return float(expression.xreplace({sympy.Symbol(n): sympy.Float(float(v)) for n, v in zip(names, point)}))


@pytest.mark.parametrize("degree, controls", [(1, 0), (2, 0), (3, 0), (2, 2), (3, 1)])
def test_equations_in_data_units_equal_the_field(degree, controls):
    inputs = 7 * waves(channels=controls, missing=0, seed=1) if controls else None
    data = dd.Observations(waves() * [0.1, 30], dt=0.2, controls=inputs)
    field, equations = without_errors(data, degree=degree)
    for point in field.loc + field.scale * torch.randn(3, 2 + controls):
        slopes = [
            evaluate(side, data.names + data.control_names, point) for side in equations.sympy().values()
        ]
        np.testing.assert_allclose(slopes, field(point[:2], point[2:]).detach(), rtol=1e-8)


def test_a_ring_has_one_equation_for_all_sites():
    field, equations = without_errors(dd.Observations(waves(channels=7), dt=0.2), field="conv")
    ((state, side),), z = equations.sympy().items(), 3 + torch.randn(7, dtype=torch.float64)
    names = ["z[i-2]", "z[i-1]", "z[i]", "z[i+1]", "z[i+2]"]
    assert state.name == "z[i]" and len(equations.table) == 21
    slopes = [evaluate(side, names, z.roll(2 - site)) for site in range(7)]
    np.testing.assert_allclose(slopes, field(z).detach(), rtol=1e-8)


def test_column_names_stay_text():
    names = ["print('ran') or 1/0", r"a_b^2 $\input{c} 5%", "E", "lambda"]
    field, equations = without_errors(dd.Observations(waves(channels=4), names=names))
    sides = equations.sympy()
    assert [symbol.name for symbol in sides] == names
    slopes = [evaluate(side, names, field.loc + 1) for side in sides.values()]
    np.testing.assert_allclose(slopes, field(field.loc + 1).detach(), rtol=1e-8)
    assert not equations.table.duplicated(["state", "term"]).any()
    assert f"d[{names[0]}]/dt" in str(equations)
    assert r"\input" not in equations.latex() and r"5\%" in equations.latex()


@pytest.mark.parametrize("searched", [True, False])
def test_a_sparse_field_is_recovered_and_the_fit_left_alone(searched, monkeypatch):
    monkeypatch.setattr(polynomial, "is_searchable", lambda *_: searched)
    known = {"operator": np.eye(2), "obs_std": (0.1, 0.1), "process_std": (0.02, 0.02), "start_std": (2, 2)}
    data, _ = linear_system(drift=((0, 2), (-1.5, -0.3)), offset=(0, 1), **known).simulate(
        20, 25, missing=0.1
    )
    result = dd.fit(data, steps=40, hidden_size=8, refine=True, progress=False)
    dense, sparse = result.equations().table, result.equations(sparse=True).table.set_index(["state", "term"])
    truth = {("x1", "x2"): 2, ("x2", "1"): 1, ("x2", "x1"): -1.5, ("x2", "x2"): -0.3}
    assert list(sparse.index) == list(truth) and len(dense) == 12
    assert ((sparse["mean"] - list(truth.values())).abs() < 3.5 * sparse.sd).all() and sparse.sd.max() < 0.05
    assert result.equations().table.equals(dense)


class Decay(nn.Module):
    def __init__(self):
        super().__init__()
        self.rates = nn.Parameter(torch.tensor([0.5, 2.0]))

    def forward(self, z):
        return -self.rates * z


def test_own_parameters_are_listed_by_name():
    data = dd.Observations(waves(), dt=0.1)
    model, guide = build(data, field=Decay())
    result = dd.Fit(model, guide, data=data)
    table = result.equations().table
    assert list(table.term) == ["rates[0]", "rates[1]"] and (table.sd > 0).all()
    np.testing.assert_allclose(table["mean"], model.transition.field.rates.detach())
    with pytest.raises(ValueError, match="has none"):
        result.equations(sparse=True)


def test_refusals_name_the_remedy():
    with pytest.raises(ValueError, match="no coefficients to print"):
        dd.Fit(*build(waves(), field="mlp")).equations()
    with pytest.raises(ValueError, match="data=data"):
        dd.Fit(*build(waves())).equations(sparse=True)
