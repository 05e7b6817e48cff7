"""The library under the modes, settings and threads of the program around it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from kinds import relaxing, spiral
from pyro.infer import SVI, Predictive, ReweightedWakeSleep, Trace_ELBO

import pyro_daoden as dd

FIELD = dd.ODE("x1' = k * (3 - x1)", params={"k": dist.LogNormal(0.0, 1.0)})


def fitted(data):
    return dd.fit(data, field=FIELD, emission="student", posterior="laplace", progress=False)


@pytest.fixture(scope="module")
def result():
    return fitted(relaxing())


def test_inference_mode_changes_no_result_and_spoils_no_later_training(result, tmp_path):
    calls = [
        lambda fit, data: fit.forecast(data, 2),
        lambda fit, data: fit.equations().table["sd"],
        lambda fit, data: fit.log_evidence(data, num_particles=4).mean,
        lambda fit, data: dd.IWAE(2).loss(fit.model, fit.guide, data),
        lambda fit, data: Trace_ELBO().loss(fit.model, fit.guide.start, data),
        lambda fit, data: Predictive(fit.model, guide=fit.guide, num_samples=2)(data)["z"],
        lambda fit, data: Predictive(fit.model.marginal, num_samples=2)(data)["transition.field.k"],
    ]
    result.save(tmp_path / "fit.pt")
    with torch.inference_mode():
        data, loaded = relaxing(), dd.load(tmp_path / "fit.pt")
        np.testing.assert_allclose(fitted(data).simulate([1.0], 2), result.simulate([1.0], 2))
    for call in calls:
        found = []
        for mode in (torch.inference_mode, torch.no_grad):
            torch.manual_seed(0)
            with mode():
                found.append(call(loaded, data))
        np.testing.assert_allclose(*found, rtol=1e-5)
    step = SVI(loaded.model, loaded.guide.start, pyro.optim.Adam({}), Trace_ELBO()).step
    assert np.isfinite(step(data))


def test_threads_get_the_results_of_one(result):
    def job(number):
        rate = 1.0 + number
        result.forecast(result.data, 2, num_samples=5)
        return result.simulate([1.0], 1, params={"k": rate}).item(), 3 - 2 * np.exp(-0.2 * rate)

    with ThreadPoolExecutor(3) as pool:
        found, expected = zip(*pool.map(job, range(9)))
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_svi_refuses_local_parameters_that_it_would_not_train():
    with pyro.settings.context(module_local_params=True), pytest.raises(ValueError, match="torch optimiser"):
        model = dd.StateSpaceModel.for_data(spiral())
        SVI(model, dd.BiLSTMGuide(model), pyro.optim.Adam({}), Trace_ELBO()).step(spiral())


@pytest.mark.parametrize("field", ["bilinear", "conv"])
def test_dreams_that_diverge_leave_a_finite_gradient(field):
    data = spiral(6)
    model = dd.StateSpaceModel.for_data(data, field=field)
    guide = dd.BiLSTMGuide(model, hidden_size=4)
    model.transition.field.coefficients.data.normal_(0, 3)
    assert not Predictive(model, num_samples=1)(data)["z"].isfinite().all()
    objective = ReweightedWakeSleep(3, insomnia=0.0, model_has_params=False, max_plate_nesting=1)
    assert np.isfinite(objective.loss_and_grads(model, guide, data)[1])
    gradient = torch.cat([own.grad.flatten() for own in guide.parameters()])
    assert gradient.isfinite().all() and gradient.any()


def test_an_unknown_option_gets_a_suggestion(result):
    for call, meant in [
        (lambda: dd.fit(result.data, hiden_size=4), "hidden_size"),
        (lambda: dd.fit(result.data, start=result, obs_sd=1), "obs_std"),
        (lambda: dd.StateSpaceModel.for_data(result.data, degre=1), "degree"),
        (lambda: dd.discover(result.data, term=["x1"]), "terms"),
        (lambda: dd.MAPGuide(result.model, strides=1), "stride"),
        (lambda: dd.BiLSTMGuide(result.model, encoders=None), "encoder"),
        (lambda: dd.Observations(result.data.values, name=["x"]), "names"),
        (lambda: dd.read("absent.csv", column=["x"]), "columns"),
        (lambda: result.forecast(result.data, 1, n_samples=4), "num_samples"),
    ]:
        with pytest.raises(TypeError, match=f"Did you mean '{meant}'"):
            call()
