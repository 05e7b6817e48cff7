"""The search from end to end, and its best candidates as refined models with their verdicts."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro import poutine

from ...data.observations import Observations
from ...data.trimming import trimmed
from ...guides.laplace import LaplaceGuide
from ...inference import stages
from ...inference.choices import Choices
from ...inference.refinement.problem import affordable
from ...inference.refinement.procedure import Outcome
from ...model.emission import PROPORTIONAL
from ...model.ode import parsing
from ...model.parameters import Parameters
from ...search import Found, path_of
from ...state_space import StateSpaceModel, checked_options, model_for, rough_model
from ..description import Line
from ..terms import Offering
from ..verdict import OVERRULED, Odds, Verdict, is_worth_refining
from . import tolerances
from .procedure import Search, writer_for
from .trials import Known, Trial, Trials
from .writing import Writer, Written

_WORK = 2e8  # per pass, as refinement counts it: some thousands of time steps
_MOST_FINISHED = 4
_DRAWS = 4_000
_CUT_SHORT = (
    "The search may have missed a better model: it reached its limit while further terms still gained. The physics "
    "may be far from the law, or what they lack may not be on offer. Give discover other terms=."
)


class Mended(NamedTuple):
    """The `outcomes` of refining the best candidates, with their `verdicts`, and what the user must be told."""

    outcomes: list[Outcome]
    verdicts: list[Verdict]
    notes: list[str]
    faults: list[str]


def _found(trials: Trials, trial: Trial, written: Written) -> Found:
    """The trial's optimum as the search for starts would report it, for the equations that the user gets."""
    (climber, vector), writer = trials.at(trial), trials.writer
    fitted = climber.parameters.at(vector)
    standard = Parameters(fitted)
    starts = {entry.path: entry.transform(free) for entry, free in standard.pieces(standard.vector)}
    for name, addition in zip(written.coefficients, trial.additions):
        path = f"transition.field.{written.ode.attributes[name]}"
        starts[path] = (
            starts[path] * writer.width(addition) * (writer.offer.columns[addition.column].sign or 1)
        )
    wanted = {f"transition.field.{attribute}" for attribute in written.ode.attributes.values()}
    starts = {path: value for path, value in starts.items() if path in wanted}
    return Found(path_of(fitted, trials.batch, trial.z), trials.steps, [starts], confirmed=True)


def _lines(writer: Writer, trial: Trial, written: Written, outcome: Outcome, odds: Odds) -> list[Line]:
    """Of the added terms."""
    assert outcome.coefficients is not None and outcome.coefficients.joint is not None
    joint, lines = outcome.coefficients.joint, []
    draws = joint.sample(_DRAWS)
    for name, addition in zip(written.coefficients, trial.additions):
        column = writer.offer.columns[addition.column]
        free = draws[:, list(written.ode.attributes).index(name)]
        values = column.sign * free.exp() if column.sign else free
        text = parsing.renamed(writer.formula(addition).text, written.constants)
        mean, sd = float(values.mean()), float(values.std())
        for key, weight in zip(writer.keys(addition), column.direction.values()):
            lines.append(Line(key[0], text, weight * mean, abs(weight) * sd, odds.terms[key]))
    return lines


def _refined(
    model: StateSpaceModel, data: Observations, choices: Choices, seed: int, posterior: str | None
) -> Outcome:
    """From the model's start, without any training."""
    guide = LaplaceGuide(model, parameter_guide=stages.autoguide_for(model, None), diffusion=False)
    guide.build_autoguide()
    outcome = stages.refine(
        guide, data, force=True, seed=seed, progress=False, posterior=posterior, choices=choices
    )
    for module in (model, *outcome.guide.guides()):
        module.withdraw()
    return outcome._replace(choices=outcome.choices or choices)


@torch.no_grad()
@poutine.block()
def mend(
    data: Observations, options: dict[str, Any], offering: Offering, seed: int, tick: Callable[[], object]
) -> Mended:
    """`options` are those of `fit`, with the physics as their field."""
    states, stated = len(options["field"].written), checked_options(data, options)
    choices = Choices.first(data, stated)
    # Taken for a constant, a noise that grows would make a term out of each stretch where it is large.
    options = stated | {"emission": PROPORTIONAL} if choices.growing_readings else stated
    used = trimmed(choices.applied(data))
    part = affordable(used, rough_model(used, None, options), _WORK)
    known = Known.of(part, options)
    search = Search(Trials(part, options, writer_for(options, known, part, offering, states), known), tick)
    search.run()
    if not search.found:
        raise ValueError(
            "The physics could not be fitted to these data. If you gave required terms, their signs may "
            "contradict the data, or they may overflow. Otherwise check that fit(data, field=physics) runs."
        )
    is_in_doubt = choices.growing_readings and bool(data.control_names)  # driven, with the noise left open
    rival = tolerances.best_simulating(search, stated) if is_in_doubt else search
    if overruled := rival is not search:
        search, stated = rival, rival.trials.options
        choices = Choices(choices.set_aside, choices.interpolations[:1], limits=choices.limits)
    ranked, trials = search.ranked(), search.trials
    terms = [[key for own in trial.additions for key in trials.writer.keys(own)] for trial in ranked]
    odds = Odds(terms, list(map(search.score, ranked)))
    faults = odds.faults() + ([OVERRULED] if overruled else [_CUT_SHORT] * search.cut_short)
    outcomes, verdicts = [], []
    for place, trial in enumerate(ranked[:_MOST_FINISHED]):
        if not is_worth_refining(place, odds.probabilities[place]):
            break
        written = trials.writer.for_user(trial.additions)
        found = _found(trials, trial, written)
        model = model_for(StateSpaceModel, used, None, stated | {"field": written.ode}, found=found)
        outcome = _refined(model, data, choices, seed, "laplace" if place or overruled else None)
        if outcome.coefficients is None and place:
            continue
        lines = None if outcome.coefficients is None else _lines(trials.writer, trial, written, outcome, odds)
        remarks = [] if trial.additions else ["No term is added."]
        remarks += [] if place else odds.doubts() + faults
        outcomes.append(tolerances.with_true_noise(outcome, used) if overruled else outcome)
        verdicts.append(Verdict(lines, float(odds.probabilities[place]), remarks, stated["field"].text))
    notes = [f"Compared {len(ranked)} candidates by evidence."]
    if part.lengths.sum() < used.lengths.sum():
        notes.append(f"To bound its cost, the search used {int(part.lengths.sum()):,} of the time steps.")
    return Mended(outcomes, verdicts, notes, faults)
