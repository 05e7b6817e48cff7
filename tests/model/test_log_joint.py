import exact
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch.testing import assert_close

import pyro_daoden as dd

OBJECTIVES = {
    "elbo": (Trace_ELBO, dd.BiLSTMGuide),
    "iwae": (lambda: dd.IWAE(3, dreg=True), dd.BiLSTMGuide),
    "fivo": (lambda: dd.FIVO(3), dd.BiLSTMGuide),
    "map": (Trace_ELBO, dd.MAPGuide),
    "determ": (lambda: dd.DetermLoss(standardize=True), dd.MAPGuide),
}


def literal_model(model, data, row, path, n_step):
    """The paper's factorisation, with one site per time and per observed entry."""
    transition, times = model.transition, data.times[row]
    for k in range(data.lengths[row]):
        if k == 0:
            prior = model.initial()
        else:
            source = k - 1 if k < n_step else k - n_step
            z = path[source]
            for j in range(source, k):
                u = [data.controls[row, j]] if data.control_names else []
                count = int(np.ceil(float(times[j + 1] - times[j]) / transition.max_step - 1e-9))
                h = (times[j + 1] - times[j]) / count
                for _ in range(count):
                    k1 = transition.field(z, *u)
                    k2 = transition.field(z + h / 2 * k1, *u)
                    k3 = transition.field(z + h / 2 * k2, *u)
                    z = z + h / 6 * (k1 + 2 * k2 + 2 * k3 + transition.field(z + h * k3, *u))
            std = transition.noise(path[source], z) * ((times[k] - times[source]) / data.dt).sqrt()
            prior = dist.Normal(z, std).to_event(1)
        pyro.sample(f"z_{row}_{k}", prior, obs=path[k])
        for c in data.mask[row, k].nonzero()[:, 0].tolist():
            emitted = dist.Normal(path[k, c], model.emission.noise_std[c])
            pyro.sample(f"x_{row}_{k}_{c}", emitted, obs=data.values[row, k, c])


@pytest.mark.parametrize("n_step", [1, 2, 3, 4])
@pytest.mark.parametrize("noise", ["constant", "network"])
@pytest.mark.parametrize("irregular", [False, True])
def test_log_joint_equals_a_literal_model(irregular, noise, n_step):
    rng, values = np.random.default_rng(0), exact.waves(2, 7)
    data = dd.Observations(values, dt=0.1)
    if irregular:
        data = dd.Observations(
            [values[0], values[1, :3]],
            times=[np.array([0, 0.1, 0.14, 0.24, 0.41, 0.51, 0.64]), np.array([5, 5.1, 5.16])],
            controls=[rng.normal(size=(steps, 1)) for steps in (7, 3)],
        )
    model, _ = exact.build(data, process_noise=noise, substeps=1)
    z = (3 + 0.3 * torch.randn(2, 7, 2).double()).requires_grad_()
    ours = poutine.trace(poutine.condition(model, {"z": z})).get_trace(data, n_step=n_step).log_prob_sum()
    traces = (poutine.trace(literal_model).get_trace(model, data, row, z[row], n_step) for row in range(2))
    theirs = sum(trace.log_prob_sum() for trace in traces)
    assert_close(ours, theirs)
    assert_close(*(torch.autograd.grad(total, [z, *model.parameters()]) for total in (ours, theirs)))


@pytest.mark.parametrize("name", OBJECTIVES)
def test_what_lies_under_the_mask_is_never_read(name):
    (objective, kind), values = OBJECTIVES[name], exact.waves()
    mask, results = ~np.isnan(values), []
    for filler in (0, -100, np.inf, np.nan):
        data = dd.Observations(np.where(mask, values, filler), mask=mask)
        results.append(exact.loss_and_gradient(objective(), *exact.build(data, kind), data))
        assert_close(results[-1], results[0], atol=0, rtol=0)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_regular_times_equal_dt(name):
    objective, kind = OBJECTIVES[name]
    grids = {"dt": 0.1}, {"times": 1000 + 0.1 * np.arange(9)}
    sets = [dd.Observations(exact.waves(), **grid) for grid in grids]
    assert_close(*(exact.loss_and_gradient(objective(), *exact.build(d, kind), d, n_step=2) for d in sets))


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("options", [{"process_noise": "network"}, {"state_dim": 4, "field": "mlp"}])
@pytest.mark.filterwarnings("ignore::pyro_daoden.SlowPathWarning")
def test_units_do_not_change_training(name, options):
    objective, kind = OBJECTIVES[name]

    def train(factors, dt):
        data = dd.Observations(exact.waves(3, 8, 3) * factors, dt=dt)
        model, guide = exact.build(data, kind, **options)
        svi = SVI(model, guide, ClippedAdam({"lr": 0.01}), objective())
        losses = np.array([svi.step(data) for _ in range(3)])
        return losses - losses[0], guide(data).detach()[..., :3] / torch.tensor(factors)

    assert_close(train(np.ones(3), 0.1), train(np.array([0.01, 1, 100]), 360.0), atol=1e-5, rtol=1e-5)


def test_minibatch_is_scaled_to_the_data_set():
    data = dd.Observations(exact.waves(6))
    model, guide = exact.build(data, dd.MAPGuide)
    losses = [Trace_ELBO().loss(model, guide, batch) for batch in data.batches(2)]
    assert np.mean(losses) == pytest.approx(Trace_ELBO().loss(model, guide, data))
