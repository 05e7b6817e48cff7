"""A fitted model in the data's units and names."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch.distributions import biject_to

from ..data import interpolation
from ..model.ode import parsing
from .noise import HEAVY, NEGLIGIBLE, PROPORTIONAL
from .refit import Fitted

ONLY_TOLERATED = "The readings' noise is no estimate, but the tolerance at which this model was fitted."


class Line(NamedTuple):
    """The coefficient of the term `text` in the equation of a `state`. Without a state, the constant of that name."""

    state: str
    text: str
    mean: float
    sd: float
    probability: float = 1.0


#: A state's name, and a term's text with any of our constants as `k`: the same in every model.
Key = tuple[str, str]


def constant_names(fitted: Fitted) -> dict[str, str]:
    """The library's names of the model's constants, in the order of θ, with those that its user sees."""
    library = fitted.library
    return library.offer.shown_names(library.constants_of(fitted.choice), library.variables)


def coefficient_lines(fitted: Fitted) -> dict[Key, Line]:
    """In the order of the states, and of the library."""
    library, names, states = fitted.library, constant_names(fitted), fitted.library.states
    anonymous = {name: "k" for name in names if not library.offer.constants[name].own}
    weights: dict[tuple[int, int], np.ndarray] = {}
    for place, number in enumerate(fitted.choice):
        column = library.columns[number]
        for state, weight in column.direction.items():
            for term, factor in library.plain_terms[column.term]:
                row = weights.setdefault((state, term), np.zeros(len(fitted.theta)))
                row[place] = factor * weight * library.widths[number][0]
    lines = {}
    for state, name in enumerate(states.names):
        if state in states.fed:
            text = parsing.written(states.names[states.fed[state]])
            lines[name, text] = Line(name, text, 1.0, 0.0)
        for term in sorted(term for own, term in weights if own == state):
            row, (formula, _, powers, _) = weights[state, term], library.terms[term]
            text = (
                parsing.monomial(powers) if library.offer.origins and powers is not None else formula
            ).text
            mean, sd = float(row @ fitted.theta), math.sqrt(row @ fitted.covariance @ row)
            lines[name, parsing.renamed(text, anonymous)] = Line(name, parsing.renamed(text, names), mean, sd)
    return lines


def constant_lines(fitted: Fitted) -> dict[str, Line]:
    """By the library's names. A standard deviation is half the width of the central 68 %."""
    lines = {}
    for place, (name, shown) in enumerate(constant_names(fitted).items(), len(fitted.choice)):
        constant = fitted.library.offer.constants[name]
        free = fitted.theta[place] + math.sqrt(fitted.covariance[place, place]) * np.array([-1, 0, 1])
        low, median, high = biject_to(constant.prior.support)(
            torch.tensor(constant.mean + constant.sd * free)
        ).tolist()
        lines[name] = Line("", shown, median, abs(high - low) / 2)
    return lines


def law_texts(fitted: Fitted, form: str = "") -> list[str]:
    """By state: the logarithm of the factor on its process noise's standard deviation, with numbers in this `form`."""
    texts = [""] * len(fitted.library.states.names)
    for state, feature, exponent in fitted.noise.law()[1]:
        sign = (" - " if exponent < 0 else " + ") if texts[state] else "-" * bool(exponent < 0)
        texts[state] += f"{sign}{abs(exponent) / 2:{form}}*{fitted.library.features[feature].text}"
    return texts


def noise_sentences(fitted: Fitted) -> list[str]:
    """What the model says beside its terms."""
    noise, names, data = fitted.noise, fitted.library.states.names, fitted.library.record.data
    assert noise.freedom is not None
    absolute, relative, _ = (np.sqrt(own) for own in noise.parts)
    readings = [f"{name} {level:.2g}" for name, level in zip(data.names, absolute)]
    if noise.kind.readings == PROPORTIONAL:
        floors = [f" and {level:.2g}" * bool(own > NEGLIGIBLE) for level, own in zip(absolute, noise.freedom)]
        readings = [
            f"{name} {100 * own:.2g} %{floor}" for name, own, floor in zip(data.names, relative, floors)
        ]
    kinds = {PROPORTIONAL: "in proportion to the signal", HEAVY: "heavy-tailed"}
    sentences = [
        f"The readings' noise is {kinds.get(noise.kind.readings, 'constant')}: {', '.join(readings)}."
    ]
    levels = [
        f"{name} {math.sqrt(level):.2g}" + f"*exp({law})" * bool(law)
        for name, level, law, freedom in zip(
            names, noise.law()[0], law_texts(fitted, ".3g"), noise.freedom[-len(names) :]
        )
        if freedom > NEGLIGIBLE
    ]
    sentences.append(
        f"The process noise per √(unit of time) is: {', '.join(levels)}."
        if levels
        else "There is no process noise."
    )
    if noise.kind.tolerance:
        sentences.append(ONLY_TOLERATED)
    if len(fitted.library.record.interpolations) > 1:
        sentences.append(interpolation.in_words(noise.kind.interpolation))
    return sentences
