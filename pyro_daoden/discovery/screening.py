"""From one fitted model, foresee the evidence of all others."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import subsets
from .library import Choice, Library, Version
from .linear import linearised
from .refit import Fitted

_WIDTH = 3.0  # of a Gaussian that stands in for a coefficient's Cauchy prior
_CONSTANT_PRICE = 1.0  # nats: about what a further constant costs, until it is fitted
_EXCHANGES = 3  # other terms that are tried in the place of each
_MOST_PRECISION = 1e12  # beyond this, rounding outweighs the priors


class Proposal(NamedTuple):
    """A `choice` with a start for its θ, and its foreseen `gain` in log posterior. `key` tells starts apart."""

    choice: Choice
    theta: np.ndarray
    gain: float
    key: tuple[Version, ...]


class Proposals(NamedTuple):
    """The `leading` ones are the best change of all equations, and of each. The `further` ones come after those.

    The screening holds only near its base, and may promise too much of a large change. The `edits` change one term.
    """

    leading: list[Proposal]
    further: list[Proposal]
    edits: list[Proposal]


def _versions(base: Fitted, columns: Sequence[int]) -> list[Version]:
    """Those of the `columns` that `base` lacks. A constant that it has fitted stays as it is."""
    library, fitted, versions = base.library, set(base.library.constants_of(base.choice)), []
    for column in sorted(set(columns) - set(base.choice)):
        widths = library.widths[column][: 1 if fitted & set(library.constants_of([column])) else None]
        versions += [(column, version) for version in np.flatnonzero(np.isfinite(widths)).tolist()]
    return versions


def _values(library: Library, version: Version) -> dict[str, float]:
    """What a version takes its constants to be, where they are not fitted."""
    column, number = version
    centres = dict.fromkeys(library.constants_of([column]), 0.0)
    return centres | library.terms[library.columns[column].term].grid[number - 1] if number else centres


def _clashes(values: list[dict[str, float]]) -> np.ndarray:
    readers: dict[str, list[int]] = {}
    for place, own in enumerate(values):
        for name in own:
            readers.setdefault(name, []).append(place)
    clash = np.zeros((len(values), len(values)), bool)
    for name, places in readers.items():
        taken = np.array([values[place][name] for place in places])
        clash[np.ix_(places, places)] |= taken != taken[:, None]
    return clash


class Screen:
    """The regression of the innovations under `base` on its own columns, and on all versions of further `columns`."""

    def __init__(self, base: Fitted, columns: Sequence[int]) -> None:
        library, count, others = base.library, len(base.choice), _versions(base, columns)
        self.base, self.versions = base, [(column, 0) for column in base.choice] + others
        self.fitted = dict(zip(library.constants_of(base.choice), base.theta[count:]))
        self.values = [_values(library, version) for version in self.versions]
        self.terms = np.array([library.columns[column].term for column, _ in self.versions])
        linear = linearised(library.layout(base.choice, others), base.theta, base.z, base.noise)
        gram = linear.regression.design.T @ linear.regression.design
        usable = np.isfinite(gram.diagonal()[:-1] + linear.volume_slope)
        gram, volume_slope = (
            np.where(np.isfinite(gram), gram, 0.0),
            np.where(usable, linear.volume_slope, 0.0),
        )
        present = np.r_[base.theta[:count], np.zeros(len(others))]
        self.widths = np.abs(present).clip(_WIDTH)
        information = gram[:-1, :-1] * usable * usable[:, None]
        sharpness = information.diagonal() * self.widths**2 / _MOST_PRECISION
        tempering = 1 / sharpness[:count].max(initial=1.0)
        self.widths /= np.sqrt((tempering * sharpness).clip(1))
        pull = tempering * (information @ present + volume_slope - gram[:-1, -1] * usable)
        self.model = subsets.Gaussian(
            tempering * information + np.diag(self.widths**-2), pull, _clashes(self.values)
        )
        self._new = np.array([len(own.keys() - self.fitted.keys()) for own in self.values])
        self._prices = np.array(
            [[library.term_price(term, reused) for term in self.terms] for reused in (False, True)]
        )

    def _costs(self, others: subsets.Subset) -> np.ndarray:
        reused = np.isin(self.terms, self.terms[list(others)])
        return np.log(self.widths) + np.where(
            reused, self._prices[1], self._prices[0] + _CONSTANT_PRICE * self._new
        )

    def _score(self, subset: subsets.Subset) -> float:
        library, choice = self.base.library, [self.versions[place][0] for place in subset]
        price = library.price(choice) + _CONSTANT_PRICE * len(library.constants_of(choice))
        return self.model.score(subset) - float(np.log(self.widths[list(subset)]).sum()) - price

    def _proposal(self, subset: subsets.Subset, baseline: float) -> Proposal:
        library, order = self.base.library, sorted(subset, key=self.versions.__getitem__)
        key = tuple(self.versions[place] for place in order)
        choice = tuple(column for column, _ in key)
        rescaled = self.model.mean(order) * [
            library.widths[c][version] / library.widths[c][0] for c, version in key
        ]
        constants = {
            name: value for place in order for name, value in self.values[place].items()
        } | self.fitted
        theta = np.r_[rescaled, [constants[name] for name in library.constants_of(choice)]]
        return Proposal(choice, theta, self._score(subset) - baseline, key)

    def proposals(self, count: int) -> Proposals:
        """With about `count` further ones per equation. Each list has the best first."""
        library, present = self.base.library, tuple(range(len(self.base.choice)))
        groups = np.array([library.columns[column].group for column, _ in self.versions])
        required = tuple(place for place in present if library.columns[self.base.choice[place]].required)
        baseline = self._score(present)

        def in_order(found: list[subsets.Subset]) -> list[Proposal]:
            return sorted((self._proposal(subset, baseline) for subset in found), key=lambda own: -own.gain)

        best, single, further = subsets.propose(self.model, groups, self._costs, present, required, count)
        edits = subsets.edits(self.model, self._costs(present), present, required, _EXCHANGES)
        return Proposals(in_order([best]) + in_order(single), in_order(further), in_order(edits))
