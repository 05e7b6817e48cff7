"""What the user has left open about the data and their noise, and how `fit` and `discover` settle it.

Each choice starts from what shows without a model. Once there is a model, the evidence reviews it.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ..data import interpolation, limits, statistics
from ..data.interpolation import Interpolation
from ..data.limits import Limit
from ..data.observations import Observations, with_interpolation
from ..data.set_aside import Reading, glitches_in, in_words, places, without
from ..model.bound import BoundModel
from ..model.fields import has_jumps
from ..smoothing.outliers import outlying
from ..state_space import StateSpaceModel

MOST_CORRELATED = 6  # states or channels; the correlations of more would outnumber a field's terms
_MOST_CENSORED = 12  # channels; among more, as in a film, exact values are the signal's own


@dataclass(frozen=True)
class Choices:
    """Without arguments, nothing is open.

    Attributes:
        set_aside: the outliers, or None if the readings must be taken as they are.
        interpolations: those of the controls to choose among, with the present one first.
        growing_readings: whether their noise may grow with the signal.
        full_readings: whether the errors of the channels may be correlated.
        full_process: likewise the process noises of the states.
        limits: those of the sensors. No evidence can review them, since it would set a mass against a density.
    """

    set_aside: list[Reading] | None = None
    interpolations: tuple[Interpolation, ...] = ()
    growing_readings: bool = False
    full_readings: bool = False
    full_process: bool = False
    limits: tuple[Limit, ...] = ()

    @classmethod
    def first(cls, data: Observations, options: Mapping[str, Any], may_censor: bool = True) -> Choices:
        """For a model of `data` with these `options` of `fit`."""
        plain = options.get("emission") is None and not (
            data.is_marked or isinstance(options.get("obs_std"), Mapping)
        )
        suspects = None
        if plain:  # after a jump, a lone high reading is just what to expect
            suspects = [] if has_jumps(options.get("field")) else glitches_in(data)
        found: tuple[Limit, ...] = ()
        if plain and may_censor and len(data.names) <= _MOST_CENSORED:
            found = limits.limits_in(without(data, suspects or []))
        return cls(
            suspects,
            statistics.interpolations(data),
            growing_readings=plain and options.get("obs_std") is None,
            full_readings=plain and not found,
            full_process=options.get("process_noise") is None,
            limits=found,
        )

    def applied(self, data: Observations) -> Observations:
        """`data` as the model is to read them."""
        data = with_interpolation(data, self.interpolations[0]) if self.interpolations else data
        return without(limits.censored_at(data, self.limits), self.set_aside or [])

    def preferring(self, kind: Interpolation) -> Choices:
        """With this interpolation."""
        others = (own for own in self.interpolations if own != kind)
        return replace(self, interpolations=(kind, *others)) if self.interpolations else self

    def with_outliers_under(
        self, bound: BoundModel, data: Observations, z: Tensor, factor: Tensor | None
    ) -> Choices:
        """With those of `data` found anew, which may be only some of all. The arguments are those of `outlying`."""
        if self.set_aside is None:
            return self
        found = outlying(bound, replace(self, set_aside=None).applied(data), self.set_aside, z, factor)
        reviewed = set(places(data, self.set_aside).values())
        every = {*found, *set(self.set_aside) - reviewed}
        return self if every == set(self.set_aside) else replace(self, set_aside=sorted(every))

    def impose_on(self, model: StateSpaceModel) -> None:
        """Let `model` read any data in this way."""
        model.set_aside = [*model.set_aside, *(self.set_aside or [])]
        model.limits = self.limits or model.limits
        if self.interpolations:
            model.part("units").interpolation = self.interpolations[0]

    def notes(self, data: Observations) -> list[str]:
        """What was chosen for `data`."""
        notes = [limits.in_words(own, data) for own in self.limits]
        if self.set_aside:
            count = len(self.set_aside)
            notes.append(
                f"Set aside {count:,} reading{'s as outliers' if count > 1 else ' as an outlier'}: "
                f"{in_words(self.set_aside, data)}. The fit's set_aside lists them."
            )
        if self.interpolations:
            notes.append(interpolation.in_words(self.interpolations[0]))
        return notes


def correlation_notes(bound: BoundModel) -> list[str]:
    """Which of its noises have a full matrix."""
    parts = (bound.noise, "states' process noises"), (bound.reading_noise, "channels' errors")
    return [
        f"The {what} are correlated; parameters() has their matrix."
        for part, what in parts
        if part in bound.correlated
    ]
