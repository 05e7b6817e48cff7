"""A guide in plain Pyro, and a network of the user's inside the library's guide."""

import pickle
import warnings

import exact
import numpy as np
import own_guides
import pyro
import pyro.distributions as dist
import pytest
import torch
from kinds import relaxing, spiral
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, AutoNormalMessenger
from torch.testing import assert_close

import pyro_daoden as dd

QUICK = {"steps": 30, "progress": False, "degree": 1}
MAKERS = [own_guides.Convolution, own_guides.closure, own_guides.per_sequence]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # a fit of a few steps earns them


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        yield


def draws(result, data):
    torch.manual_seed(0)
    return result.reconstruct(data, num_samples=5).values


def in_plate(plate):
    def guide(batch, **_):
        with plate(batch):
            pyro.sample("z", dist.Normal(batch.values.nan_to_num(), 0.1).to_event(2))

    return guide


@pytest.mark.parametrize("objective", [Trace_ELBO(), dd.IWAE(2)])
def test_a_guide_that_would_give_a_wrong_bound_is_refused(objective):
    data = dd.Observations(exact.waves(6), dt=0.1)
    model = dd.StateSpaceModel.for_data(data)
    batch = next(data.batches(2, generator=torch.Generator().manual_seed(0)))
    right = in_plate(lambda own: own.plate())
    assert np.isfinite(objective.loss(model, right, batch))
    for guide, options, message in [
        (in_plate(lambda own: pyro.plate("sequences", len(own))), {}, "scales z by 1 and the model by 3"),
        (right, {"kl_weight": 0.5}, "kl_weight to both"),
        (poutine.scale(dd.BiLSTMGuide(model), scale=2.0), {}, "scales z by 6"),
        (in_plate(lambda _: pyro.plate("sequences", 6, subsample=torch.arange(2))), {}, "other sequences"),
    ]:
        with pytest.raises(ValueError, match=message):
            objective.loss(model, guide, batch, **options)


def test_padding_counts_for_nothing_or_is_refused():
    values = exact.waves(2, 6)
    ragged = dd.Observations([values[0], values[1, :2]], dt=0.1)
    model = dd.StateSpaceModel.for_data(ragged)
    site = poutine.trace(in_plate(lambda own: own.plate())).get_trace(ragged).nodes["z"]
    entries = dist.Normal(ragged.values.nan_to_num(), 0.1).log_prob(site["value"])
    assert_close(site["fn"].log_prob(site["value"])[1], entries[1, :2].sum())
    with pytest.raises(ValueError, match="counts the padding"):
        Trace_ELBO().loss(model, in_plate(lambda own: pyro.plate("sequences", 2)), ragged)


def test_a_positive_state_needs_a_positive_guide():
    data = dd.Observations(exact.waves(), dt=0.1)
    with pytest.raises(ValueError, match="LogNormal"):
        dd.IWAE(2).loss(
            dd.StateSpaceModel.for_data(data, positive=True), in_plate(lambda own: own.plate()), data
        )


def test_a_log_normal_guide_weighs_positive_states_as_pyro_does():
    data = dd.Observations(exact.waves(missing=0), dt=0.1)
    model = dd.StateSpaceModel.for_data(data, positive=True, dtype=torch.float64)

    def guide(batch):
        with batch.plate():
            pyro.sample("z", dist.LogNormal(batch.values.log(), 0.02).to_event(2))

    losses = []
    for objective in (Trace_ELBO(), dd.IWAE(1)):
        torch.manual_seed(0)
        losses.append(objective.loss(model, guide, data))
    torch.manual_seed(0)
    evidence = dd.Fit(model, guide).log_evidence(data, num_particles=1).per_sequence.sum()
    assert losses == pytest.approx([losses[0], losses[0]])
    bounds = dd.IWAE(1).terms(model, guide, data[[0, 1, 2] * 200]).bound.view(200, 3).sum(1)
    assert abs(evidence - bounds.mean()) < 4 * bounds.std()


@pytest.mark.parametrize("stepwise", [False, True])
def test_a_fit_draws_from_the_guide_and_weighs_by_its_density(stepwise):
    """The guide is the exact posterior, but for its correlations and a little more width."""
    system = exact.linear_system()
    data, _ = system.simulate(3, 3)
    known = system.posterior(data)

    def guide(batch):
        with batch.plate() as rows:
            posterior = dist.Normal(known.mean[rows], 1.2 * known.variance[rows].sqrt()).to_event(2)
            if stepwise:
                posterior = dist.Delta(
                    pyro.sample("path", posterior, infer={"is_auxiliary": True}), event_dim=2
                )
            pyro.sample("z", posterior)

    result = dd.Fit(system.model, guide, data=data)
    assert result.guide is guide
    z = result.reconstruct(data[1:], num_samples=1500)
    np.testing.assert_allclose(z.mean("draw"), known.mean[1:], atol=0.07)
    np.testing.assert_allclose(z.std("draw"), 1.2 * known.variance[1:].sqrt(), rtol=0.08)
    found = result.log_evidence(data, num_particles=3000).per_sequence
    np.testing.assert_allclose(found, known.log_evidence, atol=0.2)
    weighted = dd.Fit(system.model, guide, data=data, objective="iwae").reconstruct(data, num_samples=3000)
    np.testing.assert_allclose(weighted.var("draw").mean(), known.variance.mean(), rtol=0.15)


@pytest.mark.parametrize("kind", ["indexed", "shifted", "no gaps"])
def test_the_smoother_stands_in_where_the_guide_has_no_answer(kind):
    system = exact.linear_system(operator=((1.0, 0.0), (0.0, 1.0)), obs_std=(0.5, 0.7))
    (data, _), (new, _) = system.simulate(3, 5, missing=0), system.simulate(3, 5, seed=1)
    table = 5 * torch.randn(3, 5, 2).double()

    def guide(batch):
        with batch.plate() as rows:
            own = table[rows, : batch.shape[1]]
            loc = {"indexed": own, "shifted": own + batch.values.nan_to_num(), "no gaps": batch.values}[kind]
            pyro.sample("z", dist.Normal(loc, 0.1).to_event(2))

    with pytest.warns(UserWarning, match="smoother stands in"):
        z = dd.Fit(system.model, guide, data=data).reconstruct(new, num_samples=2000)
    np.testing.assert_allclose(z.mean("draw"), system.posterior(new).mean, atol=0.07)
    if kind != "no gaps":
        with pytest.raises(ValueError, match="data=data"):
            dd.Fit(system.model, guide)


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("refine", [False, True])
def test_fit_trains_saves_and_loads_it(make, refine, tmp_path):
    data = spiral()
    result = dd.fit(data, guide=make, refine=refine, objective="iwae", **QUICK)
    assert result.history.loss.iloc[-1] < result.history.loss.iloc[0] and result.refined == refine
    before = draws(result, data)
    dd.fit(data, guide=make, refine=False, seed=1, **QUICK)  # its parameters have the same names
    result.save(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=r"load\(path, guide="):
        dd.load(tmp_path / "fit.pt")
    loaded = dd.load(tmp_path / "fit.pt", guide=make)
    for other in (result, loaded):
        np.testing.assert_allclose(draws(other, data), before, rtol=1e-5)
    assert not [name for name in pyro.get_param_store() if "guide" not in name and "model" not in name]


@pytest.mark.parametrize("make", MAKERS)
def test_after_your_own_loop_a_fit_offers_everything(make, tmp_path):
    data = spiral()
    model = dd.StateSpaceModel.for_data(data, degree=1)
    guide = make(model)
    svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.03}), Trace_ELBO())
    for _ in range(10):
        for batch in data.batches(4):
            svi.step(batch)
    result = dd.Fit(model, guide, data=data)
    before = draws(result, data)
    pyro.clear_param_store()
    result.save(tmp_path / "fit.pt")
    np.testing.assert_allclose(draws(dd.load(tmp_path / "fit.pt", guide=make), data), before, rtol=1e-5)
    assert result.forecast(data[:2], 3, num_samples=5).shape == (5, 2, 3, 2)
    assert len(result.summary().table) and len(result.backtest(data, 2, num_samples=5))
    assert np.isfinite(result.log_evidence(data, num_particles=4).mean)
    refined = result.refine(posterior="laplace")
    np.testing.assert_allclose(refined.parameters()["obs_std"].mean(), 0.05, rtol=0.25)
    np.testing.assert_allclose(draws(result, data), before, rtol=1e-5)


def test_arviz_gets_the_guides_draws():
    pytest.importorskip("arviz")
    data = spiral()
    result = dd.fit(data, guide=own_guides.closure, refine=False, **QUICK)
    z = result.to_arviz(data, num_samples=200).posterior["z"].mean(["chain", "draw"])
    np.testing.assert_allclose(z, result.reconstruct(data, num_samples=200).mean("draw"), atol=0.1)


def with_priors(model):
    auto, states = AutoNormal(model.priors), own_guides.Convolution(model)

    def guide(batch):
        auto(batch)
        states(batch)

    return guide


def around_the_librarys(model):
    inner = dd.BiLSTMGuide(model, hidden_size=4)
    return lambda batch: inner(batch)


@pytest.mark.parametrize("make", [own_guides.closure, with_priors, around_the_librarys])
def test_priors_are_guided_by_it_or_for_it(make, tmp_path):
    data = relaxing()
    field = dd.ODE("x1' = k * (3 - x1)", params={"k": dist.LogNormal(0.0, 1.0)})
    result = dd.fit(data, field=field, guide=make, refine=False, steps=20, progress=False)
    assert result.parameters(num_samples=30)["k"].std() > 0
    refined = result.refine(posterior="laplace")
    assert abs(refined.parameters()["k"].mean() - 0.7) < 0.05
    for own in (result, refined):
        own.save(tmp_path / "fit.pt")
        loaded = dd.load(tmp_path / "fit.pt", guide=make)
        np.testing.assert_allclose(loaded.simulate([1.0], 3), own.simulate([1.0], 3), rtol=1e-6)


def test_start_takes_over_the_weights_and_leaves_the_fit_alone():
    data = spiral()
    first = dd.fit(data, guide=own_guides.closure, refine=False, **QUICK)
    before, options = draws(first, data), {"refine": False, "steps": 1, "lr": 1e-9, "progress": False}
    with pytest.raises(ValueError, match="guide=make"):
        dd.fit(data, start=first, **options)
    later = dd.fit(data, start=first, guide=own_guides.closure, **options)
    np.testing.assert_allclose(draws(later, data), before, atol=1e-4)
    dd.fit(data, start=first, guide=own_guides.closure, **options | {"lr": 0.5})
    np.testing.assert_array_equal(draws(first, data), before)


def test_a_module_pickles():
    data = spiral()
    result = dd.fit(data, guide=own_guides.Convolution, refine=False, **QUICK)
    np.testing.assert_array_equal(draws(pickle.loads(pickle.dumps(result)), data), draws(result, data))


def test_misuse_is_explained():
    data = spiral()
    model = dd.StateSpaceModel.for_data(data)
    for call, message in [
        (lambda: dd.fit(data, guide=own_guides.Convolution(model)), "makes the guide from the model"),
        (lambda: dd.fit(data, guide=own_guides.closure(model)), "makes the guide from the model"),
        (lambda: dd.Fit(model, lambda batch: None, data=data), 'no site "z"'),
        (
            lambda: dd.Fit(model, lambda _: pyro.sample("z", dist.Normal(0.0, 1.0)), data=data),
            r"\(10, 16, 2\)",
        ),
        (lambda: dd.FIVO(2).loss(model, own_guides.closure(model), data), "Use IWAE"),
        (lambda: dd.BiLSTMGuide(model, encoder=own_guides.GRU(2, 2)), r"\(inputs, outputs\)"),
        (
            lambda: dd.BiLSTMGuide(model, encoder=lambda a, b: own_guides.GRU(a, 2))(data),
            "one tensor of the shape",
        ),
    ]:
        with pytest.raises((TypeError, ValueError, AttributeError), match=message):
            call()


@pytest.mark.parametrize("encoder", [own_guides.GRU, own_guides.Attention])
def test_an_encoder_keeps_the_models_gain_under_fivo(encoder):
    """Untrained, it is close enough to the posterior for the filter to find the exact evidence."""
    system = exact.linear_system()
    data, _ = system.simulate(3, 8)
    ragged = dd.Observations(
        [row[:n] for row, n in zip(data.values, (8, 5, 2))], dt=0.1, allow_unobserved=True
    )
    guide = dd.BiLSTMGuide(system.model, hidden_size=4, encoder=encoder)
    found = dd.FIVO(5_000).terms(system.model, guide, ragged).bound
    assert_close(found, system.posterior(ragged).log_evidence, atol=0.15, rtol=0)
    dd.FIVO(4).differentiable_loss(system.model, guide, ragged).backward()
    assert all(own.grad.isfinite().all() and own.grad.any() for own in guide.encoder.parameters())


@pytest.mark.parametrize("field", ["bilinear", "conv"])
def test_an_encoder_is_saved_like_a_module_and_drops_nothing_out(field, tmp_path):
    def make(model):
        return dd.BiLSTMGuide(model, hidden_size=4, encoder=own_guides.Attention)

    data = spiral(6)
    result = dd.fit(data, guide=make, field=field, refine=False, steps=3, progress=False)
    result.save(tmp_path / "fit.pt")
    with pytest.raises(ValueError, match=r"load\(path, encoder="):
        dd.load(tmp_path / "fit.pt")
    for own in ({"guide": make}, {"encoder": own_guides.Attention}):
        loaded = dd.load(tmp_path / "fit.pt", **own)
        loaded.guide.eval()
        np.testing.assert_allclose(draws(loaded, data), draws(result, data), rtol=1e-5)


def test_a_messenger_guide_gets_pyros_elbo():
    data = spiral()
    model = dd.StateSpaceModel.for_data(data)
    guide, losses = AutoNormalMessenger(model), []
    guide(data)
    for objective in (Trace_ELBO(), dd.IWAE(1)):
        torch.manual_seed(0)
        losses.append(objective.loss(model, guide, data))
    assert losses[0] == pytest.approx(losses[1], rel=1e-5)


@pytest.mark.parametrize("reads", ["values", "indices"])
def test_weights_that_start_at_zero_do_not_hide_what_a_guide_reads(reads):
    def make(model):
        def guide(batch):
            x = batch.values.nan_to_num(3.0)
            with batch.plate() as rows:
                if reads == "values":
                    loc = 3 + pyro.param("gain", torch.zeros(2)) * (x - 3)
                else:
                    loc = x + pyro.param("shift", torch.zeros(10, 1, 2))[rows]
                pyro.sample("z", dist.Normal(loc, 0.1).to_event(2))

        return guide

    result = dd.fit(spiral(), guide=make, refine=False, **QUICK)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result.reconstruct(spiral()[:, :5])
    assert any("stands in" in str(own.message) for own in caught) == (reads == "indices")
