"""What happens to a fit afterwards: more training, a new fit from it, pickling, and the parameter store."""

import copy
import pickle

import kinds
import numpy as np
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch.testing import assert_close

import pyro_daoden as dd

QUICK = {"steps": 60, "hidden_size": 4, "progress": False}


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        yield


def decay(rate):
    rng, times = np.random.default_rng(0), 0.1 * np.arange(20)[:, None]
    values = rng.uniform(1, 3, (8, 1, 1)) * np.exp(-rate * times) + rng.normal(0, 0.03, (8, 20, 1))
    return dd.Observations(values, dt=0.1)


@pytest.fixture(scope="module")
def fitted_once():
    return dd.fit(decay(0.7), degree=1, seed=0, **QUICK)


@pytest.fixture
def slow(fitted_once):
    """A copy, since the tests train it further."""
    return copy.deepcopy(fitted_once)


def rate_of(result):
    return -result.equations().table["mean"].iloc[1]


def weights(result):
    return copy.deepcopy((result.model.state_dict(), result.guide.state_dict()))


def test_start_goes_on_from_a_copy(slow):
    before = weights(slow)
    barely = dd.fit(decay(1.5), start=slow, refine=False, lr=1e-6, **QUICK | {"steps": 1})
    assert float(barely.simulate([[2.0]], 10)[0, -1, 0]) == pytest.approx(2 * np.exp(-0.7), rel=0.03)
    assert rate_of(dd.fit(decay(1.5), start=slow, **QUICK)) == pytest.approx(1.5, abs=0.1)
    assert_close(weights(slow), before, atol=0, rtol=0)


def test_start_refuses_what_it_would_ignore(slow):
    with pytest.raises(ValueError, match="degree cannot be set"):
        dd.fit(decay(1.5), start=slow, degree=2)
    with pytest.raises(TypeError, match="start=load"):
        dd.fit(decay(1.5), start="fit.pt")


def test_a_field_that_is_passed_again_is_trained_and_the_old_fit_stays(slow):
    before, field = weights(slow), slow.model.transition.field
    fast = dd.fit(decay(1.5), field=field, **QUICK)
    assert fast.model.transition.field is field and rate_of(fast) == pytest.approx(1.5, abs=0.1)
    assert_close(weights(slow), before, atol=0, rtol=0)
    assert slow.refined and rate_of(slow) == pytest.approx(0.7, abs=0.1)


def test_results_follow_further_training(slow):
    svi = SVI(slow.model, slow.guide, ClippedAdam({"lr": 3e-2}), Trace_ELBO())
    for _ in range(40):
        svi.step(decay(1.5))
    simulated = float(slow.simulate([[2.0]], 10)[0, -1, 0])
    past = dd.Observations(np.array([[2 * np.exp(0.15)], [2.0]]), dt=0.1)
    assert not slow.refined and simulated < 0.8
    assert float(slow.forecast(past, 10).mean("draw")[0, -1, 0]) == pytest.approx(simulated, abs=0.1)


def test_data_without_times_get_the_step_of_the_fit(slow):
    timed = decay(0.7)
    for bare in (dd.Observations(timed.values), timed.values):
        torch.manual_seed(0)
        found = slow.reconstruct(bare)
        torch.manual_seed(0)
        np.testing.assert_allclose(found, slow.reconstruct(timed), atol=1e-5)


@pytest.mark.parametrize("kind", ["full", "variational", "enks", "priors"])
def test_a_fit_pickles(kind):
    make, options = kinds.KINDS[kind]
    if kind == "priors":
        options = options | {"posterior": "laplace"}  # the check of a torch module's posterior is slow
    result = dd.fit(make(), **kinds.SMALL | options | kinds.own_parts(kind) | {"steps": 5})
    again = pickle.loads(pickle.dumps(result))
    assert again.refined == result.refined and again.guide.model is again.model

    def draws(fit):
        torch.manual_seed(0)
        return fit.forecast(fit.data[:2], 3, num_samples=5)

    np.testing.assert_array_equal(draws(again), draws(result))


def trained(data, steps, **options):
    model = dd.StateSpaceModel.for_data(data, **options)
    guide = dd.BiLSTMGuide(model, hidden_size=4)
    svi = SVI(model, guide, ClippedAdam({"lr": 1e-2}), Trace_ELBO())
    for _ in range(steps):
        svi.step(data)
    return dd.Fit(model, guide)


def test_a_pickled_model_and_guide_train_on_their_own():
    data = decay(0.7)
    first = trained(data, 2)
    before, (model, guide) = weights(first), pickle.loads(pickle.dumps((first.model, first.guide)))
    SVI(model, guide, ClippedAdam({"lr": 1e-2}), Trace_ELBO()).step(data)
    assert not torch.equal(model.transition.field.coefficients, first.model.transition.field.coefficients)
    assert_close(weights(first), before, atol=0, rtol=0)


def test_a_named_model_and_its_guide_take_over_a_restored_store():
    data = decay(0.7)
    first = trained(data, 3, name="decay")
    state = copy.deepcopy(pyro.get_param_store().get_state())
    assert all(name.startswith("decay") for name in state["params"])
    pyro.clear_param_store()
    again = trained(data, 0, name="decay")
    pyro.get_param_store().set_state(state)
    Trace_ELBO().loss(again.model, again.guide, data)
    assert_close(weights(again), weights(first))


def test_a_parameter_that_is_not_contiguous_trains_alike():
    class Linear(torch.nn.Module):
        def __init__(self, start):
            super().__init__()
            self.matrix = torch.nn.Parameter(start)

        def forward(self, z):
            return z @ self.matrix.T

    plain, transposed = Linear(torch.zeros(2, 2)), Linear(torch.zeros(2, 2).T)
    for field in (plain, transposed):
        dd.fit(kinds.spiral(), field=field, refine=False, **QUICK | {"steps": 5})
    assert plain.matrix.all()
    assert_close(transposed.matrix, plain.matrix)
