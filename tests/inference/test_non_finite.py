import numpy as np
import pytest
import torch
from exact import waves
from pyro.infer import RenyiELBO, Trace_ELBO
from torch import nn

import pyro_daoden as dd
from pyro_daoden.inference import svi

pytestmark = pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")


class Faulty(nn.Module):
    """A field whose value or gradient is NaN while `fault` says so."""

    def __init__(self, fault=None):
        super().__init__()
        self.rate, self.fault = nn.Parameter(torch.tensor(0.1)), fault
        self.rate.register_hook(lambda grad: grad * torch.nan if self.fault == "gradient" else grad)

    def forward(self, z):
        return self.rate * (3 - z) * (torch.nan if self.fault == "value" else 1)


def fit_with_faults(monkeypatch, fault, faulty_steps, **options):
    """The fit, and all parameters after each step."""
    field, step, trail = Faulty(), svi.Variational.step, []

    def watched(self):
        field.fault = fault if self.state["step"] in faulty_steps else None
        row = step(self)
        trail.append(nn.utils.parameters_to_vector(self.parameters).detach())
        return row

    monkeypatch.setattr(svi.Variational, "step", watched)
    result = dd.fit(waves(), field=field, steps=15, hidden_size=4, refine=False, progress=False, **options)
    return result, torch.stack(trail)


@pytest.mark.parametrize("fault", ["value", "gradient"])
@pytest.mark.parametrize(
    "objective",
    ["elbo", "iwae", "fivo", Trace_ELBO(), RenyiELBO(max_plate_nesting=1)],
    ids=lambda o: str(o)[:24],
)
def test_one_bad_step_is_skipped(monkeypatch, fault, objective):
    result, trail = fit_with_faults(monkeypatch, fault, {4}, objective=objective)
    assert trail.isfinite().all() and not result.notes
    assert (trail.diff(dim=0) == 0).all(1).nonzero().flatten().tolist() == [3]


def test_a_run_of_bad_steps_goes_back_to_a_good_state(monkeypatch):
    monkeypatch.setattr(svi, "CHECK_EVERY", 2)
    result, trail = fit_with_faults(monkeypatch, "value", {6, 7, 8})
    assert "went back and halved the learning rate" in result.notes[0]
    assert torch.equal(trail[8], trail[1]) and trail.isfinite().all() and not torch.equal(trail[-1], trail[8])
    assert np.isfinite(result.history.loss[9:]).all()


@pytest.mark.parametrize("seed", range(3))
def test_em_survives_gross_outliers(seed):
    values, rng = dd.systems.lorenz63(12, 40, seed=seed).data.values.numpy(), np.random.default_rng(seed)
    values.flat[rng.choice(values.size, 14)] += rng.uniform(-800, 800, 14)
    result = dd.fit(values, dt=0.01, method="enks", steps=3, progress=False)
    assert all(parameter.abs().max() < 100 for parameter in result.model.parameters())


@pytest.mark.parametrize("fault", ["value", "gradient"])
@pytest.mark.parametrize("options", [{"steps": 10}, {"steps": 3}, {"steps": 3, "method": "enks"}], ids=str)
def test_a_lasting_fault_stops_with_the_cause(fault, options):
    field = Faulty(fault)
    with pytest.raises(FloatingPointError, match=r"not finite.*field"):
        dd.fit(waves(), field=field, hidden_size=4, progress=False, **options)
    assert field.rate.item() == pytest.approx(0.1)
