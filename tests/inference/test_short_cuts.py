"""Refinement's short cuts end where the long way does."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from exact import linear_system, waves

import pyro_daoden as dd
from pyro_daoden.inference.refinement import estimate, first_state, noise, pilot, procedure, starts
from pyro_daoden.inference.refinement.run import Run
from pyro_daoden.marginal import MarginalLikelihood
from pyro_daoden.model.initial import InitialState
from pyro_daoden.model.parameters import FIELD, refinable

QUICK = {"steps": 40, "hidden_size": 8, "degree": 1, "refine": False, "progress": False}


def trained(process_std):
    system = linear_system(
        operator=np.eye(2), obs_std=(0.2, 0.3), process_std=(process_std,) * 2, start_std=(2, 2)
    )
    return dd.fit(system.simulate(100, 30, missing=0.2)[0], **QUICK)


def assert_alike(first, second):
    ours, theirs = (result.equations().table for result in (first, second))
    assert first.notes == second.notes and (abs(ours["mean"] - theirs["mean"]) < 0.4 * theirs.sd).all()
    np.testing.assert_allclose(ours.sd, theirs.sd, rtol=0.05)


def test_a_pilot_gives_the_fit_of_a_search_on_all_sequences(monkeypatch):
    start = trained(1e-6)
    with monkeypatch.context() as patch:
        patch.delattr(procedure, "from_trained")
        short = start.refine()
    monkeypatch.setattr(pilot, "attempt", lambda *_: None)
    assert_alike(short, start.refine())


def test_process_noise_that_the_pilot_misses_is_found_in_all_sequences(monkeypatch):
    def blind(problem, few, run):
        found = starts.descend(problem, few, run, "pilot")
        none = noise.with_log_level(
            found.parameters.without("process noise"), torch.full((2,), -8.5).double()
        )
        return estimate.Candidate(found.at(none), noise.NONE)

    monkeypatch.setattr(pilot, "_search", blind)
    result = trained(0.03).refine()
    assert "constant process noise" in result.notes[-1]
    np.testing.assert_allclose(result.model.transition.noise.level().detach(), 0.03, rtol=0.4)


def test_slow_terms_that_are_used_again_leave_the_fit_as_it_is(monkeypatch):
    start, evaluate, reused = trained(1e-6), MarginalLikelihood.__call__, []

    def noting(self, parameters, z, iterations=20, slack=0.0, slow=None):
        reused.append(slow is not None)
        return evaluate(self, parameters, z, iterations, slack, slow)

    monkeypatch.setattr(MarginalLikelihood, "__call__", noting)
    short = start.refine()
    assert any(reused)
    monkeypatch.setattr(estimate.Estimate, "drift", lambda *_: np.inf)
    assert_alike(short, start.refine())


def test_a_brief_start_is_trained_on_if_refinement_fails(monkeypatch):
    def fail(*_, **__):
        raise FloatingPointError("it overflowed")

    monkeypatch.setattr(procedure, "best", fail)
    monkeypatch.setattr("pyro_daoden.inference.plan.steps", lambda *_: 40)
    with pytest.warns(UserWarning, match="Not refined"):
        result = dd.fit(waves(10, 8), hidden_size=4, progress=False)
    assert list(result.history.index) == list(range(2 + 24)) and "24 more steps" in " ".join(result.notes)


@pytest.mark.parametrize(("objective", "first"), [("iwae", 4), ("fivo", 8)])
def test_weighted_objectives_begin_under_the_elbo(objective, first):
    plain, weighted = (
        dd.fit(waves(), objective=each, **QUICK | {"steps": 20}).history for each in ("elbo", objective)
    )
    assert weighted[:first].equals(plain[:first]) and (weighted.ess[first:] > 1).all()


def short_record(**options):
    data = dd.systems.lorenz63(1, 150, noise=0.05).data
    return data, dd.fit(data, progress=False, **options)


def test_a_short_record_that_is_explained_needs_no_second_start(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(procedure, "from_scratch")
        short = short_record()[1]
    monkeypatch.setattr(procedure, "leaves_only_noise", lambda _: False)
    ours, theirs = (result.equations().table for result in (short, short_record()[1]))
    assert (abs(ours["mean"] - theirs["mean"]) < theirs.sd).all()


@pytest.mark.parametrize(("wobble", "explained"), [(0.0, True), (0.5, False)])
def test_a_slow_misfit_as_large_as_the_noise_is_not_taken_for_noise(wobble, explained):
    data, result = short_record()
    with torch.no_grad():
        problem = procedure.problem_for(result.guide, Run())
        found = starts.from_trained(problem, data, Run(), "search")
    batch = found.estimate.likelihood.batch
    batch.values[0, :, 1] += wobble * torch.sin(torch.arange(150) / 4)
    assert starts.leaves_only_noise(found) == explained


def test_the_gain_of_a_new_first_state_prior_is_the_kalman_filters():
    result, data = trained(0.03), waves(8, 6)
    problem = procedure.problem_for(result.guide, Run())
    found = problem.begin(refinable(problem.bound, FIELD), data)
    old, new = (
        InitialState(2, floor=floor, loc=problem.bound.loc, scale=problem.bound.scale) for floor in (0.0, 3.0)
    )
    exact = MarginalLikelihood(found.likelihood.batch).value
    before, after = (exact(replace(found.bound, initial=own), found.evaluation.z).sum() for own in (old, new))
    with torch.no_grad():
        assert first_state._gain(found.bound, found, old, new) == pytest.approx(
            float(after - before), rel=0.05
        )
