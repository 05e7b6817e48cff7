"""What an equation may be made of, and the default terms.

A term's `price` is minus the log of its prior odds. Each family is expected some number of times per equation, and its
members share those odds. So a large family does not win by its size.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch

from ..model.ode import parsing
from ..model.ode.formula import Formula, Powers

DEGREE = 3
# Terms expected per equation.
_MONOMIALS = 0.4, 1.2, 0.5, 0.12  # by degree; each further degree is as much rarer again
_IN_RADIANS = 0.03  # the sine of an angle, and its cosine
_LIMITS = 0.1  # levels that a driven system runs into
_OTHERS = 0.02  # each other family
EXPECTED = 2.0  # of terms that the user has listed

_MOST_COLUMNS = 1_500  # of terms in all equations: the screening costs their square
_ANGLE_RANGE = 1.0  # radians; over less, a sine is a line
_LAG = 3  # time steps, over which a change stands out from the noise
_MOST_REVERSALS = 0.05  # per time step, of a velocity with dry friction
_LIKE_A_RATE = 0.5  # the cosine between a velocity and the changes of its position, at least
_ANGLE_STEP = 1.5  # radians; with longer steps, it is aliased


class Constant(NamedTuple):
    """A number inside terms, between `low` and `high`. On its unconstrained scale, its `prior` has `mean` and `sd`.

    The user's `own` constants keep their names.
    """

    prior: Any
    mean: float
    sd: float
    low: float = -math.inf
    high: float = math.inf
    own: bool = False


class Term(NamedTuple):
    """`powers` describe a monomial. The screening also tries the constants at the `grid`, in prior deviations."""

    formula: Formula
    price: float
    powers: Powers | None = None
    grid: tuple[dict[str, float], ...] = ()

    @property
    def is_overflow(self) -> bool:
        """Whether it is what a variable has above a level."""
        return self.formula.text.startswith("max(")


class Column(NamedTuple):
    """One coefficient: that of a `term` which adds to the states in its `direction`, with those weights.

    Columns of one `group` are searched together. A `sign` is known beforehand.
    """

    term: int
    direction: dict[int, float]
    group: int
    sign: int = 0
    required: bool = False

    def prior(self, width: float) -> Any:
        """That of its coefficient, or of the size of one whose sign is known."""
        scale = torch.tensor(width, dtype=torch.float64)
        return dist.HalfCauchy(scale) if self.sign else dist.Cauchy(0 * scale, scale)

    def addends(self, coefficient: str, term: str) -> dict[int, str]:
        """By state, the text that adds the `term` to its equation. A `coefficient` of known sign is its size."""
        found, factor = {}, parsing.as_factor(term)
        for state, weight in self.direction.items():
            factors = [*[repr(abs(weight))] * (abs(weight) != 1), coefficient, *[factor] * (factor != "1")]
            found[state] = f"{'-' if weight * (self.sign or 1) < 0 else '+'} {'*'.join(factors)}"
        return found


class Offer(NamedTuple):
    """The terms on offer, the `constants` and fixed `numbers` that they read, and what was `left_out` for size.

    The variables that have `origins` count from there, and the monomials' `powers` are of those differences.
    """

    terms: list[Term]
    columns: list[Column]
    constants: dict[str, Constant]
    numbers: dict[str, float]
    left_out: bool = False
    origins: Mapping[str, float] = MappingProxyType({})

    def shown_names(self, constants: Iterable[str], taken: Iterable[str]) -> dict[str, str]:
        """For these `constants`. The user's own keep theirs, and ours are numbered in this order."""
        own = {name for name, constant in self.constants.items() if constant.own}
        stem, names = parsing.unused("k", [*taken, *own, *self.numbers]), dict[str, str]()
        for name in dict.fromkeys(constants):
            names[name] = name if name in own else f"{stem}{1 + len(names.keys() - own)}"
        return names

    def plain_terms(self, term: int) -> list[tuple[int, float]]:
        """The terms that this one is a sum of in the data's own variables, each with its factor. It comes last."""
        if (powers := self.terms[term].powers) is None or not self.origins:
            return [(term, 1.0)]
        every = [own.powers for own in self.terms]
        return [(every.index(lower), factor) for lower, factor in _expanded(powers, self.origins)]


def _expanded(powers: Powers, origins: Mapping[str, float]) -> Iterator[tuple[Powers, float]]:
    """A monomial of the centred variables as a sum of plain ones, each with its factor."""
    for lower in itertools.product(*(range(0 if name in origins else own, own + 1) for name, own in powers)):
        factors = (
            math.comb(power, kept) * (-origins.get(name, 0.0)) ** (power - kept)
            for (name, power), kept in zip(powers, lower)
        )
        yield [(name, kept) for (name, _), kept in zip(powers, lower) if kept], math.prod(factors)


#: Gives the terms on offer, from the values of each variable and the states whose equations are open.
Offering = Callable[[dict[str, np.ndarray], Sequence[int]], Offer]


def monomials(variables: Sequence[str], degree: int) -> list[Term]:
    """Those of exactly this degree."""
    products = list(itertools.combinations_with_replacement(variables, degree))
    expected = _MONOMIALS[min(degree, DEGREE)] * (_MONOMIALS[-1] / _MONOMIALS[-2]) ** max(0, degree - DEGREE)
    terms = []
    for powers in (list(Counter(product).items()) for product in products):
        terms.append(Term(parsing.monomial(powers), price_of(len(products), expected), powers))
    return terms


def price_of(members: int, expected: float) -> float:
    """That of each of a family's `members`."""
    return max(0.0, math.log(members / expected))


def _may_be_angle(values: np.ndarray) -> bool:
    # The mean of a few steps, since noise alone can make single ones long.
    lag = min(_LAG, len(values) - 1)
    steps = np.abs(values[lag:] - values[:-lag]) / lag
    return bool(np.ptp(values) > _ANGLE_RANGE and np.quantile(steps, 0.9) < _ANGLE_STEP)


def _is_rate_of(values: np.ndarray, other: np.ndarray) -> bool:
    changes, middles = other[2 * _LAG :] - other[: -2 * _LAG], values[_LAG:-_LAG]
    return bool(changes @ middles > _LIKE_A_RATE * np.linalg.norm(changes) * np.linalg.norm(middles))


class _Families:
    """Writes the terms that are no monomials, for variables that took these `values`. Only angles have units."""

    def __init__(self, values: dict[str, np.ndarray], taken: Collection[str]) -> None:
        self.values = {parsing.written(name): own for name, own in values.items() if np.ptp(own) > 0}
        self.stem, self.constants = parsing.unused("k", [*values, *taken]), dict[str, Constant]()
        self.angles = [x for x, own in self.values.items() if _may_be_angle(own)]
        # A smoothed amount may dip a little below zero.
        self.amounts = [x for x, own in self.values.items() if own.min() > -0.05 * own.max()]
        self.halves = {x: self.constant(0.4 * self.size(x), 1.5) for x in self.amounts}

    def size(self, x: str) -> float:
        return float(np.sqrt(np.mean(self.values[x] ** 2)))

    def constant(self, centre: float, sd: float, positive: bool = True) -> str:
        name, mean = f"{self.stem}{len(self.constants) + 1}", math.log(centre) if positive else centre
        prior = (dist.LogNormal if positive else dist.Normal)(*torch.tensor([mean, sd], dtype=torch.float64))
        self.constants[name] = Constant(prior, mean, sd, 0.0 if positive else -math.inf)
        return name

    def family(
        self, members: list[tuple[str, list[dict[str, float]]]], expected: float = _OTHERS
    ) -> list[Term]:
        return [
            Term(parsing.formula(text, "a term"), price_of(len(members), expected), None, tuple(grid))
            for text, grid in members
        ]

    def of_one_variable(self) -> list[Term]:
        waves, exponentials, steps, hills, saturations = [], [], [], [], []
        for x, own in self.values.items():
            k = self.constant(6 / np.ptp(own), 0.8)
            grid = [{k: at} for at in (-1.2, -0.5, 0.45, 0.8, 1.1)]
            waves += [(f"sin({k}*{x})", grid), (f"cos({k}*{x})", grid)]
            for sign in ("", "-"):
                k = self.constant(2.5 / np.abs(own).max(), 1.0)
                exponentials.append((f"exp({sign}{k}*{x})", [{k: 1.0}]))
            k = self.constant(1 / own.std(), 1.0)
            middle = self.constant(own.mean(), own.std(), positive=False)
            steps.append((f"tanh({k}*({x} - {middle}))", [{k: 0.7, middle: at} for at in (-1.0, 0.0, 1.0)]))
            if x in self.amounts:
                k = self.halves[x]
                saturations.append((f"{x}/({k} + {x})", [{k: -1.0}, {k: 1.0}]))
                k = self.constant(0.7 * self.size(x), 1.0)
                hills.append((f"{x}^2/({k}^2 + {x}^2)", [{k: -1.2}, {k: 0.8}]))
            else:
                k = self.constant(1 / self.size(x), 1.0)
                saturations.append((f"tanh({k}*{x})", [{k: 1.0}]))
        above_zero = [x for x, own in self.values.items() if own.min() > 0]
        growth = [(f"{x}*log({x})", list[dict[str, float]]()) for x in above_zero]
        angles = [(f"{wave}({x})", list[dict[str, float]]()) for x in self.angles for wave in ("sin", "cos")]
        # As of an outflow under gravity.
        roots = [(f"sqrt({x})", list[dict[str, float]]()) for x in above_zero]
        velocities = [
            x
            for x, own in self.values.items()
            if x not in self.amounts and any(_is_rate_of(own, other) for other in self.values.values())
        ]
        # Laplace's method does not see a jump, so each step near one would get its side for free.
        steady = [x for x in velocities if np.diff(self.values[x] > 0).mean() < _MOST_REVERSALS]
        texts = [f"sign({x})" for x in steady] + [f"{x}*abs({x})" for x in velocities]
        frictions = [(text, list[dict[str, float]]()) for text in texts]
        families = waves, exponentials, steps, hills, saturations, growth, roots, frictions
        return self.family(angles, 2 * _IN_RADIANS) + [term for own in families for term in self.family(own)]

    def limits(self) -> list[Term]:
        """What passes a level, as over a tank's rim, against an end stop or beyond a dead zone."""
        members = []
        for x, own in self.values.items():
            for text, side in (("max({x} - {k}, 0)", 1), ("min({x} - {k}, 0)", -1)):
                middle, *others = side * np.quantile(side * own, [0.7, 0.4, 0.85, 0.97])
                k = self.constant(middle, own.std(), positive=False)
                grid = [{k: (level - middle) / own.std()} for level in others]
                members.append((text.format(x=x, k=k), grid))
        return self.family(members, _LIMITS)

    def of_two_variables(self) -> list[Term]:
        uptake = [
            (f"{y}*{x}/({k} + {x})", [{k: -1.0}, {k: 1.0}])
            for x, k in self.halves.items()
            for y in self.values
            if y != x
        ]
        waves = [(x, f"{wave}({x})") for x in self.angles for wave in ("sin", "cos")]
        products = [f"{y}*{wave}" for x, wave in waves for y in self.values if y != x]
        products += [f"{first}*{second}" for (_, first), (_, second) in itertools.combinations(waves, 2)]
        products += [f"sin({x} - {y})" for x, y in itertools.combinations(self.angles, 2)]
        return self.family(uptake) + self.family([(text, []) for text in products])


def in_every_equation(terms: list[Term], equations: Sequence[int]) -> list[Column]:
    """The columns that offer each term to each of the `equations`."""
    return [Column(term, {state: 1.0}, state) for state in equations for term in range(len(terms))]


def default_offer(
    values: dict[str, np.ndarray], equations: Sequence[int], taken: Collection[str] = ()
) -> Offer:
    """Monomials and the other families in variables with these `values`, as far as there is room for them."""
    families, terms = _Families(values, taken), monomials(list(values), 0) + monomials(list(values), 1)

    def further() -> Iterator[list[Term]]:
        yield from (monomials(list(values), degree) for degree in range(2, DEGREE + 1))
        yield families.of_one_variable()
        if len(values) > 1 + max(equations, default=0):  # the controls follow the states
            yield families.limits()
        yield families.of_two_variables()

    left_out = False
    for more in further():
        if len(equations) * sum(1 + len(term.grid) for term in terms + more) > _MOST_COLUMNS:
            left_out = True
            break
        terms += more
    read = {name for term in terms for name in term.formula.names}
    constants = {name: own for name, own in families.constants.items() if name in read}
    return Offer(terms, in_every_equation(terms, equations), constants, {}, left_out)
