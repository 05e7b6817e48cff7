"""One call from data to the equations that they support."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import pandas as pd
from tqdm.auto import tqdm

from .callers import user_level
from .data import statistics
from .data.observations import Observations
from .data.set_aside import glitches_in
from .data.trimming import trimmed
from .discovery import procedure
from .discovery.finishing import reviewed
from .discovery.library import States
from .discovery.missing.finishing import mend
from .discovery.noise import HEAVY
from .discovery.own_terms import Knowledge
from .discovery.procedure import MOST_STATES, affordable
from .discovery.stages import Plan
from .discovery.states import channel_states, with_hidden
from .discovery.verdict import Ranking, Verdict
from .fitting import observations
from .guides.base import Guide
from .inference.choices import Choices
from .isolation import isolated
from .model import doses
from .model.ode.field import ODE
from .model.ode.formula import TIME
from .model.parameters import CoefficientPosterior
from .model.record import Record
from .model.wiring import place_of
from .results.fit import Fit, assemble
from .results.posterior import Posterior
from .seeding import seeded

_MOST_HIDDEN, _FEW_CHANNELS = 2, 4  # each place for a hidden state takes a search of its own


def _check(data: Observations, seed: int) -> None:
    if not (isinstance(seed, Integral) and seed >= 0):
        raise ValueError(f"seed must be a whole number from 0, not {seed!r}.")
    if len(data.names) > MOST_STATES:
        raise ValueError(
            f"discover takes at most {MOST_STATES} channels, and these data have {len(data.names)}. Choose some, or "
            'use fit: with field="conv" for a ring, or with a smaller state_dim.'
        )
    names = [*data.names, *data.control_names]
    for name in names:
        if name in (TIME, "") or names.count(name) > 1 or len(name.splitlines()) > 1:
            raise ValueError(
                f"{name!r} cannot name a variable of the equations: it is the time, is empty, has a line break or "
                "stands twice. Rename it."
            )


def _states(record: Record, hidden: Any) -> States:
    states = channel_states(record)
    if not isinstance(hidden, Mapping | None):
        raise ValueError(
            f'hidden must map new states to those whose rates they are, as in {{"v": "x"}}, not be {hidden!r}.'
        )
    for name, owner in (hidden or {}).items():
        if not (isinstance(name, str) and name) or name in (*states.names, *record.data.control_names, TIME):
            raise ValueError(f"{name!r} cannot name a hidden state: it is taken, or no text. Rename it.")
        state = states.equations[place_of(owner, [states.names[own] for own in states.equations], "hidden")]
        states = with_hidden(record, states, state, name)
    return states


def _reviewed(
    search: Callable[[Record], procedure.Found], data: Observations
) -> tuple[procedure.Found, Choices]:
    """What the `search` finds without the outliers, and those. It chooses the interpolation with the terms."""
    choices, part = Choices(glitches_in(data)), affordable(data)
    found = search(Record(choices.applied(part)))
    fitted = found.models[0].fitted
    outliers = set(reviewed(choices, fitted, part).set_aside or [])
    confirmed = Choices([own for own in choices.set_aside or [] if own in outliers])
    if confirmed != choices:
        return search(Record(confirmed.applied(part))), confirmed
    # Further outliers that mattered would have let heavy tails win, and those give them no weight.
    return found, Choices(sorted(outliers)) if fitted.noise.kind.readings == HEAVY else choices


def _posterior(
    guide: Guide,
    coefficients: CoefficientPosterior | None,
    verdict: Verdict,
    data: Observations,
    choices: Choices,
) -> Posterior:
    guide.take_names(None, replacing=True)
    choices.impose_on(guide.model)
    sample = statistics.sample(guide.model.observations(data))
    return Posterior(guide.model, guide, None, coefficients, sample, verdict)


def _check_physics(physics: Any, hidden: Any) -> None:
    if type(physics) is not ODE:
        raise ValueError(f"physics must be an ODE, whose text discover adds terms to, not {physics!r}.")
    if hidden:
        raise ValueError("With physics=, the states are those of its equations. Add hidden ones there.")


def _mended(
    data: Observations, options: dict[str, Any], knowledge: Knowledge, seed: int, progress: bool
) -> Fit:
    with tqdm(desc="discover", unit=" models", disable=not progress) as bar, seeded(seed, 5):
        found = mend(data, options, knowledge.offer, seed, bar.update)
    for fault in found.faults:
        warnings.warn(fault, stacklevel=user_level())
    best, *others = (
        _posterior(own.guide, own.coefficients, verdict, data, own.choices or Choices())
        for own, verdict in zip(found.outcomes, found.verdicts)
    )
    outcome = found.outcomes[0]
    notes = [
        *found.notes,
        *found.verdicts[0].remarks,
        *outcome.notes,
        *(outcome.choices or Choices()).notes(data),
    ]
    return assemble(replace(best, runners_up=tuple(others)), pd.DataFrame(), notes)


@isolated
def discover(
    data: Any,
    *,
    physics: ODE | None = None,
    observe: Mapping[str, str] | None = None,
    emission: Any = None,
    obs_std: Any = None,
    initial: Any = None,
    positive: Any = None,
    terms: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    params: Mapping[str, Any] | None = None,
    required: Sequence[str] | Mapping[str, Sequence[str]] | None = None,
    signs: Mapping[str, Mapping[str, int]] | None = None,
    conserved: Sequence[str] | Mapping[str, float] | None = None,
    hidden: Mapping[str, str] | None = None,
    seed: int = 0,
    progress: bool = True,
    dt: float | None = None,
) -> Fit:
    """Find sparse equations for `data`. Their terms, their noise and any hidden states are chosen by evidence.

    The result is the best model. Its `candidates` has the runners-up too, and its forecasts average over them.

    Args:
        data: `Observations`, or what they are made from.
        physics: an `ODE` that is known but for some terms. Those are sought, and its parameters are fitted too.
        observe: with `physics`, as in `fit`.
        emission: likewise. By default the noise is Gaussian, and constant or growing with the signal.
        obs_std: likewise.
        initial: likewise.
        positive: likewise.
        terms: what the equations may be made of, in the syntax of `ODE`: one list for all, or a list by state. By
            default, and for a state without a list: monomials to degree 3, waves, exponentials and saturating terms.
        params: the priors of the constants inside your terms, or their values.
        required: terms that must be there, like `terms`.
        signs: by state and term, 1 or -1, as in `{"S": {"S*I": -1}}`.
        conserved: states whose sum stays constant, or the weight of each in such a sum.
        hidden: states that are rates of others, as in `{"v": "x"}` for x' = v. By default the evidence decides, unless
            you give `terms`. `{}` allows none.
        seed: fixes the free runs that test each model. The global random state is left alone.
        progress: count the models as they are fitted.
        dt: the time between rows, where `data` is an array.
    """
    data = observations(data, dt)
    _check(data, seed)
    knowledge = Knowledge(terms, params, required, signs, conserved)
    options = {
        "observe": observe,
        "emission": emission,
        "obs_std": obs_std,
        "initial": initial,
        "positive": positive,
    }
    options = {name: own for name, own in options.items() if own is not None}
    if physics is not None:
        _check_physics(physics, hidden)
        return _mended(data, options | {"field": physics}, knowledge, seed, progress)
    if options or data.is_marked:
        raise ValueError(
            f"discover takes {', '.join(options) or 'errors and censoring'} only together with physics=. Pass what you "
            "know as an ODE, in which a rate may be 0."
        )
    doses.refuse_as_rates(data)
    used = trimmed(data, leading=True)
    plan = Plan(
        knowledge.offer,
        any_origin=all(own is None for own in (terms, required, signs, conserved)),
    )
    # What the user says of one state's equation would have no place once that state had a velocity.
    by_state = isinstance(required, Mapping) or any(
        own is not None for own in (terms, signs, conserved, hidden)
    )
    searched = not by_state and len(data.names) <= _FEW_CHANNELS
    with tqdm(desc="discover", unit=" models", disable=not progress) as bar, seeded(seed, 5):

        def search(record: Record) -> procedure.Found:
            states, further = _states(record, hidden), [None] * (_MOST_HIDDEN * searched)
            return procedure.discover(record, plan, states, further, seed=seed, tick=bar.update)

        found, choices = _reviewed(search, used)
        ranking = Ranking(found)
        best, *others = (
            _posterior(own.guide, own.coefficients, ranking.verdict(place), data, choices)
            for place, own in enumerate(ranking.finished)
        )
    ranking.warn()
    assert best.verdict is not None
    count = len(ranking.models[0].fitted.choice)
    notes = [
        f"Chose {count} terms by evidence. The error bars are Gaussian; refine() checks them.",
        *best.verdict.remarks,
        *choices.notes(data),
    ]
    if len(record := ranking.models[0].fitted.library.record) < used.lengths.sum():
        notes.append(f"To bound its cost, the search used {len(record):,} of the time steps.")
    return assemble(replace(best, runners_up=tuple(others)), pd.DataFrame(), notes + ranking.notes())
