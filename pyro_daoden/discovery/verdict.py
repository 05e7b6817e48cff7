"""How sure the choice is: the probabilities of models and terms, and what the user must be told."""

from __future__ import annotations

import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ..callers import user_level
from ..inference.choices import correlation_notes
from ..inference.refinement.step_control import RESOLVED_REACH
from ..model.ode import parsing
from ..scores import CORRELATED
from . import errors
from .description import Key, Line, coefficient_lines, constant_lines, noise_sentences
from .finishing import finish
from .procedure import Found
from .refit import Fitted
from .search import Model
from .tolerances import with_true_noise

CANDIDATES = 8  # each becomes a model of its own, which every forecast must run
_SURE = 0.95  # the probability of a chosen term, below which it is shown
_NOTABLE = 0.1  # that of another term, above which it is
_FORECASTING = 0.01  # the probability of a model that gets one in a hundred draws
_SHOWN = 6
OVERRULED = (
    "No candidate fits: this one simulates held-out stretches better than those with more evidence. So it is an "
    "approximation, and its error bars and probabilities may be too sure."
)


class Verdict(NamedTuple):
    """One model's `lines`, its `probability` among those that were fitted, and `remarks` to print below them.

    The lines are dropped once the model is fitted anew. They add to the equations in the text `physics`, if any.
    """

    lines: list[Line] | None
    probability: float
    remarks: list[str]
    physics: str | None = None


def is_worth_refining(place: int, probability: float) -> bool:
    """Whether the candidate at this place is the best, the runner-up, or gets some of a forecast's draws."""
    return place < 2 or probability > _FORECASTING


class Odds:
    """The `probabilities` of models that have these `keys` and log-posterior `scores`, and those of their `terms`.

    The best model comes first.
    """

    def __init__(self, keys: Sequence[Collection[Key]], scores: Sequence[float]) -> None:
        self.best, self.probabilities = keys[0], softmax(scores)
        self.terms: dict[Key, float] = defaultdict(float)
        for own, probability in zip(keys, self.probabilities):
            for key in dict.fromkeys(own):
                self.terms[key] = min(1.0, self.terms[key] + float(probability))

    def _listed(self, keys: list[Key]) -> str:
        keys = sorted(keys, key=self.terms.__getitem__, reverse=True)
        shown = ", ".join(
            f"{text} in d{state}/dt ({self.terms[state, text]:.2f})" for state, text in keys[:_SHOWN]
        )
        return shown + f" and {len(keys) - _SHOWN} more" * (len(keys) > _SHOWN)

    def doubts(self) -> list[str]:
        """Which terms may be wrong, or lacking."""
        unsure = [key for key in self.best if self.terms[key] < _SURE]
        possible = [key for key, own in self.terms.items() if own > _NOTABLE and key not in self.best]
        doubts = [f"Uncertain terms, with their probabilities: {self._listed(unsure)}."] * bool(unsure)
        return doubts + [f"Possible other terms: {self._listed(possible)}."] * bool(possible)

    def faults(self) -> list[str]:
        """One, unless the best model stands out."""
        if self.probabilities[0] >= 0.5 and all(self.terms[key] >= 1 - _NOTABLE for key in self.best):
            return []
        return [
            f"The data cannot tell several forms apart: the best has the probability {self.probabilities[0]:.2f}. "
            "Add a record from another start, or say what you know with discover's terms=."
        ]


def _has_a_fleeting_state(fitted: Fitted) -> bool:
    """Whether it has hidden states, and typically a mode that the samples cannot resolve."""
    if not fitted.library.states.fed:
        return False
    try:
        jacobians = np.nan_to_num(fitted.flow().jacobian[fitted.library.record.dt > 0], posinf=0, neginf=0)
    except FloatingPointError:  # it is too stiff even to integrate
        return True
    return bool(np.median(np.abs(np.linalg.eigvals(jacobians)).min(1)) < math.exp(-RESOLVED_REACH))


class Ranking:
    """Of the models `found`. Of those with the same terms, only the one with the best noise counts.

    The first few are `finished`.
    """

    def __init__(self, found: Found) -> None:
        models, _, self.misled, self.overruled = found
        distinct: dict[frozenset[Key], Model] = {}
        for model in models:
            distinct.setdefault(frozenset(coefficient_lines(model.fitted)), model)
        self.models = list(distinct.values())
        alike = [model.rank[1] if model.stable == models[0].stable else -math.inf for model in self.models]
        self.dependence = errors.dependence(with_true_noise(models[0].fitted))
        approximate = self.overruled or self.dependence > CORRELATED
        self.finished = [
            finish(model.fitted, approximate or not is_worth_refining(place, probability))
            for place, (model, probability) in enumerate(zip(self.models[:CANDIDATES], softmax(alike)))
        ]
        for place, own in enumerate(self.finished):
            self.models[place] = self.models[place]._replace(fitted=own.fitted)
        self.lines = [coefficient_lines(model.fitted) for model in self.models]
        self.odds = Odds(self.lines, alike)
        self.faults = self._faults()

    def _widened(self, key: Key) -> Line:
        """A line of the best model, whose error includes how far the other models with this term put it."""
        best, shifted = self.lines[0][key], bool(self.models[0].fitted.library.offer.origins)
        # Far from the origin, a further power changes what each lower term stands for.
        alike = [
            (probability, lines[key])
            for lines, probability in zip(self.lines, self.odds.probabilities)
            if key in lines and not (shifted and lines.keys() - self.lines[0].keys())
        ]
        squares = sum(probability * (own.sd**2 + (own.mean - best.mean) ** 2) for probability, own in alike)
        return best._replace(sd=max(best.sd, math.sqrt(squares / sum(own for own, _ in alike))))

    def verdict(self, place: int) -> Verdict:
        """On the model at this place."""
        fitted, own = self.models[place].fitted, self.lines[place]
        lines = [
            (own[key] if place else self._widened(key))._replace(probability=self.odds.terms[key])
            for key in own
        ]
        reads = [(parsing.formula(line.text, "a term").names, line.probability) for line in lines]
        for constant in constant_lines(fitted).values():
            readers = [probability for names, probability in reads if constant.text in names]
            lines.append(constant._replace(probability=max(readers)))
        remarks = noise_sentences(fitted) + correlation_notes(self.finished[place].guide.central())
        return Verdict(
            lines,
            float(self.odds.probabilities[place]),
            remarks if place else remarks + self.odds.doubts() + self.faults,
        )

    def _faults(self) -> list[str]:
        """What makes the best model's equations or error bars untrustworthy."""
        best, faults = self.models[0], self.odds.faults()
        if self.dependence > CORRELATED:
            faults.append(
                f"No candidate fits: the best one's errors are correlated ({self.dependence:.2f}), so it is an "
                "approximation, and its error bars and probabilities may be too sure. Give discover other terms=."
            )
        elif self.overruled:
            faults.append(OVERRULED)
        elif self.misled:
            faults.append(
                "The search may have missed a better model: some that promised more could not be fitted as well. "
                "So the error bars and probabilities may be too sure. Narrow the choice with discover's terms=."
            )
        if self.finished[0].unfinished:
            faults.append(
                "The error bars are too narrow: they take the noise levels as known, since the last refinement "
                "failed. Call refine() for a checked posterior."
            )
        if _has_a_fleeting_state(best.fitted):
            faults.append(
                "A hidden state dies away between two samples, so it may be none, and the equations that read it may "
                "be wrong. Compare with hidden={}."
            )
        if not best.stable:
            faults.append(
                "No candidate stays where the data do when it runs freely. Do not trust long forecasts."
            )
        return faults

    def notes(self) -> list[str]:
        """What the search decided."""
        best, notes = self.models[0], []
        ahead = max(model.score for model in self.models) - best.score
        if best.stable and any(not model.stable and model.score > best.score for model in self.models):
            notes.append(
                f"A model with {ahead:.0f} nats more evidence lost, since its free runs leave the data."
            )
        if best.fitted.library.offer.left_out:
            notes.append(
                "With so many variables, the most complex default terms were left out. Pass terms= to choose."
            )
        return notes

    def warn(self) -> None:
        """Of each of the `faults`."""
        for fault in self.faults:
            warnings.warn(fault, stacklevel=user_level())
