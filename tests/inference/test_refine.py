import copy

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from exact import linear_system, waves
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from scipy import integrate, signal

import pyro_daoden as dd
from pyro_daoden.guides import laplace
from pyro_daoden.inference.refinement import problem, procedure, selection
from pyro_daoden.model.parameters import OBS_NOISE

QUICK = {"steps": 40, "hidden_size": 8, "degree": 1, "progress": False}


def oscillator(process_std):
    system = linear_system(operator=np.eye(2), obs_std=(0.2, 0.3), process_std=process_std, start_std=(2, 2))
    return system.simulate(30, 30, missing=0.2)[0]


def kalman_log_likelihood(theta, data):
    """Of [offset | drift], then log Q½ and log R½, with a vague first state; one reading at a time."""
    offset, drift = theta[:6].view(2, 3).split([1, 2], 1)
    flow = torch.matrix_exp(data.dt * torch.cat([torch.cat([drift, offset], 1), theta.new_zeros(1, 3)]))
    A, b, (q, r) = flow[:2, :2], flow[:2, 2], (2 * theta[6:]).exp().view(2, 2)
    mean, covariance, total = (
        theta.new_zeros(len(data), 2),
        400 * torch.eye(2).double().repeat(len(data), 1, 1),
        0,
    )
    for x, seen in zip(data.values.nan_to_num().unbind(1), data.mask.unbind(1)):
        for i in range(2):
            miss, spread, link = x[:, i] - mean[:, i], covariance[:, i, i] + r[i], covariance[:, i]
            total = total - (seen[:, i] * (miss**2 / spread + spread.log())).sum() / 2
            gain = link * (seen[:, i] / spread)[:, None]
            mean, covariance = mean + gain * miss[:, None], covariance - gain[:, :, None] * link[:, None]
        mean, covariance = mean @ A.T + b, A @ covariance @ A.T + q.diag()
    return total


def test_refinement_reaches_the_maximum_likelihood_and_keeps_real_noise():
    data = oscillator((0.3, 0.2))
    result = dd.fit(data, refine=True, **QUICK)
    table, noise = result.equations().table, result.model.transition.noise.level()
    levels = torch.cat([noise, result.model.emission.noise_std]).detach().log()
    theta = torch.cat([torch.tensor(table["mean"].to_numpy()), levels])

    def likelihood(theta):
        return kalman_log_likelihood(theta, data)

    covariance = -torch.autograd.functional.hessian(likelihood, theta, vectorize=True).inverse()
    to_maximum, sd = (
        covariance @ torch.autograd.functional.jacobian(likelihood, theta),
        covariance.diag().sqrt(),
    )
    assert (to_maximum / sd).abs().max() < 1
    np.testing.assert_allclose(table.sd, sd[:6], rtol=0.2)
    np.testing.assert_allclose(noise.detach(), [0.3, 0.2], rtol=0.2)
    assert "constant process noise" in result.notes[-1]


def test_a_deterministic_system_loses_its_process_noise():
    result = dd.fit(oscillator((1e-6, 1e-6)), **QUICK)
    table = result.equations().table
    assert result.refined and isinstance(result.guide, dd.LaplaceGuide)
    assert "no process noise" in " ".join(result.notes)
    assert result.model.transition.noise.level().max() < 0.005
    assert (
        (table["mean"] - [0.3, -0.5, 2, -0.2, -1.5, -0.3]).abs() < 3.5 * table.sd
    ).all() and table.sd.max() < 0.03
    np.testing.assert_allclose(result.model.emission.noise_std.detach(), [0.2, 0.3], rtol=0.1)


@pytest.mark.parametrize("seed", [0, 3])
def test_a_short_noisy_linear_record_is_not_memorised(seed):
    rng = np.random.default_rng(seed)
    states = signal.lfilter([1.0], [1.0, -0.8], rng.normal(size=(60, 5)), axis=0)
    values = np.where(rng.random(states.shape) < 0.4, np.nan, states + 0.2 * rng.normal(size=states.shape))
    result = dd.fit(values, steps=100, hidden_size=8, progress=False)
    table = result.equations().table
    assert "constant process noise" in " ".join(result.notes)
    assert table["mean"][table.term.str.contains(r"[*^]")].abs().max() < 0.01


def assert_as_without_refinement(result, data):
    plain = dd.fit(data, refine=False, **QUICK | {"steps": 3})
    assert not result.refined and type(result.guide) is dd.BiLSTMGuide
    for ours, theirs in ((result.model, plain.model), (result.guide, plain.guide)):
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("error", [FloatingPointError("it overflowed"), KeyboardInterrupt()], ids=repr)
def test_a_failure_after_the_parameters_moved_leaves_the_fit_as_it_was(monkeypatch, error):
    finish, data = procedure.best, dd.Observations(waves(10, 8))

    def finish_and_fail(*arguments, **options):
        finish(*arguments, **options)
        raise error

    monkeypatch.setattr(procedure, "best", finish_and_fail)
    with pytest.warns(UserWarning, match="Not refined, because it"):
        result = dd.fit(data, **QUICK | {"steps": 3})
    assert_as_without_refinement(result, data)


def test_a_refinement_that_lowers_the_evidence_is_dropped_unless_forced(monkeypatch):
    choose, data = selection.choose, dd.Observations(waves(10, 8))

    def choose_and_spoil(*arguments):
        best = choose(*arguments)
        parameters = best.estimate.parameters
        vector = parameters.vector.index_fill(0, parameters.where(OBS_NOISE), 4.0)
        return best._replace(estimate=best.estimate.at(parameters.moved_to(vector)))

    monkeypatch.setattr(selection, "choose", choose_and_spoil)
    result = dd.fit(data, **QUICK | {"steps": 3})
    assert "lowered the evidence" in result.notes[-1]
    assert_as_without_refinement(result, data)
    assert dd.fit(data, refine=True, **QUICK | {"steps": 3}).refined


def test_too_many_coefficients_are_declined(monkeypatch):
    monkeypatch.setattr(problem, "MAX_COEFFICIENTS", 5)
    data = dd.Observations(waves())
    with pytest.warns(UserWarning, match="6 coefficients exceed the limit of 5"):
        result = dd.fit(data, **QUICK | {"steps": 3})
    assert_as_without_refinement(result, data)


@pytest.fixture(scope="module")
def lorenz():
    """Three hundred steps of the manual's loop."""
    torch.manual_seed(0)
    data = dd.systems.lorenz63(32, 100, noise=0.15, missing=0.5).data
    model = dd.StateSpaceModel.for_data(data)
    guide = dd.BiLSTMGuide(model)
    svi = SVI(model, guide, ClippedAdam({"lr": 1e-2}), Trace_ELBO())
    for _ in range(150):
        for batch in data.batches(16):
            svi.step(batch)
    return dd.Fit(model, guide, data=data)


def assert_is_lorenz(table):
    terms = [("x", "x"), ("x", "y"), ("y", "x"), ("y", "y"), ("y", "x*z"), ("z", "z"), ("z", "x*y")]
    truth = np.array([-10, 10, 28, -1, -1, -8 / 3, 1])
    assert list(zip(table.state, table.term)) == terms
    assert (abs(table["mean"] - truth) < 4 * table.sd).all()
    np.testing.assert_allclose(table["mean"], truth, rtol=0.01, atol=0.1)


def test_fit_finds_the_coefficients_of_lorenz(lorenz):
    assert_is_lorenz(dd.fit(lorenz.data, steps=300, progress=False).equations(sparse=True).table)


@pytest.mark.parametrize("refine", [True, False])
def test_an_own_loop_finds_them_too_and_stays_as_it_was(lorenz, refine):
    before = copy.deepcopy((lorenz.model.state_dict(), lorenz.guide.state_dict()))
    result = lorenz.refine() if refine else lorenz
    assert_is_lorenz(result.equations(sparse=True).table)
    assert result.refined == refine and not lorenz.refined
    torch.testing.assert_close((lorenz.model.state_dict(), lorenz.guide.state_dict()), before, atol=0, rtol=0)


def test_a_guide_on_the_wrong_lobe_misleads_neither_refinement_nor_reconstruction(lorenz, monkeypatch):
    refined, paths = lorenz.refine(), laplace.starting_paths
    expected = refined.reconstruct(lorenz.data).mean("draw")

    def mirrored(start, bound, batch, draw=False):
        z = paths(start, bound, batch, draw)
        if start is not None:
            z[:4] = bound.standard(bound.natural(z[:4]) * torch.tensor([-1, -1, 1]))
        return z

    for module in (laplace, problem):
        monkeypatch.setattr(module, "starting_paths", mirrored)
    assert abs(refined.reconstruct(lorenz.data).mean("draw") - expected).max() < 1
    assert_is_lorenz(refined.equations(sparse=True).table)


def test_refine_needs_the_data(lorenz):
    with pytest.raises(ValueError, match="data=data"):
        dd.Fit(lorenz.model, lorenz.guide).refine()


def test_growth_beyond_the_held_out_end_is_refined():
    times = np.linspace(0, 10, 150)
    z = 3 * np.exp(0.25 * times)[:, None]
    values = z * np.random.default_rng(2).normal(1, 0.05, z.shape)
    result = dd.fit(dd.Observations(values, times=times), progress=False)
    assert result.refined
    assert float(result.simulate(z[:1], 149)[0, -1, 0]) == pytest.approx(z[-1, 0], rel=0.1)


def test_a_transient_keeps_its_start_however_long_it_has_settled():
    times = 0.5 * np.arange(600)
    z = 5 * (1 - np.exp(-0.4 * times))[:, None]
    data = dd.Observations(z + np.random.default_rng(0).normal(0, 0.02, z.shape), times=times)
    result = dd.fit(data, **QUICK | {"steps": 200})
    table = result.equations().table
    assert (abs(table["mean"] - [2, -0.4]) < 4 * table.sd).all() and table.sd.max() < 0.02
    assert abs(result.reconstruct(data).values[:, 0, 0].mean()) < 0.06
    assert result.summary().ok


class Heavy(torch.nn.Module):
    def forward(self, z):
        return dist.StudentT(2.0, z, 0.2)


def test_an_emission_without_a_variance_is_refined():
    system = linear_system(operator=np.eye(2), obs_std=(0.2, 0.2), process_std=(0.01, 0.01), start_std=(2, 2))
    data, states = system.simulate(8, 20, missing=0.0)
    result = dd.fit(data, emission=Heavy(), posterior="laplace", **QUICK)
    assert result.refined and abs(result.reconstruct(data).values.mean(0) - states.numpy()).mean() < 0.1


def test_a_cycle_goes_round_inside_a_long_gap():
    times = 0.15 * np.arange(120)

    def field(_, z):
        return z[1], (1 - z[0] ** 2) * z[1] - z[0]

    states = integrate.solve_ivp(field, (0, times[-1]), [2, 0], t_eval=times, rtol=1e-9).y.T
    values = np.random.default_rng(0).normal(states, 0.07)
    values[30:80] = np.nan
    params = dict.fromkeys("abc", dist.LogNormal(0.0, 1.0))
    equations = dd.ODE("x' = y \n y' = (a - b*x^2)*y - c*x", params=params)
    data = dd.Observations(values, times=times, names=["x", "y"])
    result = dd.fit(data, field=equations, posterior="laplace", progress=False)
    assert np.abs(result.reconstruct(data).values.mean(0)[0] - states).max() < 0.2
    assert "no process noise" in repr(result)
