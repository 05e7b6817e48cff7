"""The structure of a field: its instructions, and the sums of their results. See `compiled.field`."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .compiled.field import Links, Sums
from .compiled.instructions import AFFINE, COEFFICIENT, NEURON
from .compiled.tangents import Slopes
from .door import expect, expect_indices

#: The columns of a table of terms. Each row adds `node · coefficient[slot]` to one entry of a matrix.
ROW, COLUMN, NODE, SLOT = range(4)
UNIT = -1  # as a slot: no coefficient


def table(terms: object) -> np.ndarray:
    """Of terms, from a list of them."""
    return np.array(terms, np.int64).reshape(-1, 4)


class Terms(NamedTuple):
    """The tables of a program.

    Attributes:
        rates: dz/dt, in the column 0.
        links: its Jacobian by the state.
        slopes: its Jacobian by θ.
        law: the logarithm of the factor on each state's shocks, if they have one.
        others: any further values, one in each row.
    """

    rates: np.ndarray = table([])
    links: np.ndarray = table([])
    slopes: np.ndarray = table([])
    law: np.ndarray = table([])
    others: np.ndarray = table([])

    def renumbered(self, nodes: np.ndarray) -> Terms:
        """With each node replaced by its entry in `nodes`."""
        tables = [terms.copy() for terms in self]
        for terms in tables:
            terms[:, NODE] = nodes[terms[:, NODE]]
        return Terms(*tables)


def _starts(groups: np.ndarray, count: int) -> np.ndarray:
    return np.concatenate([[0], np.bincount(groups, minlength=count).cumsum()]).astype(np.uint32)


@dataclass(frozen=True, eq=False)
class Program:
    """A field of so many `states`, which reads so many `variables`: the states, the controls, and if `timed` the time.

    If it `jumps`, a last variable is 1 during a jump and otherwise 0.

    Attributes:
        size: the number of coefficients.
        columns: the number of those in θ.
        code: the instructions. It begins with so many plain `products`.
        ends: how many of them the rates and the law need, how many the links, and how many the slopes.
        differentiated: whether it has those links and slopes. A network's would cost as much as differences do.
    """

    states: int
    variables: int
    size: int
    columns: int
    code: np.ndarray
    ends: tuple[int, ...]
    terms: Terms
    products: int = 0
    timed: bool = False
    differentiated: bool = True
    jumps: bool = False

    def __post_init__(self) -> None:
        expect("the instructions", self.code, [len(self.code), 3])
        groups = np.diff([0, self.products, *self.ends, len(self.code)])
        expect_indices("The sizes of the groups of instructions", groups, len(self.code) + 1)
        reads_coefficient = self.code[:, 0] == COEFFICIENT
        expect_indices("The instructions' coefficients", self.code[reads_coefficient, 1], self.size)
        written = 1 + self.variables + np.arange(len(self.code))
        weighs = np.isin(self.code[:, 0], (AFFINE, NEURON))
        counts = np.diff(self.code[weighs, 1:].astype(np.int64))
        if (counts < 1).any() or (counts + 1).sum() > self.size:
            raise ValueError("The network's layers do not fit its coefficients.")
        if not (reads_coefficient | (self.code[:, 1:].max(1) - weighs < written)).all():
            raise ValueError("An instruction reads a node that is not written yet.")

    def __deepcopy__(self, _: object) -> Program:
        return self  # it never changes

    def _sums(self, terms: np.ndarray, groups: np.ndarray, count: int, end: int, columns: int = 1) -> Sums:
        """So many sums, to which `groups` assign the `terms`. They may read the instructions up to `end`."""
        limits = count, columns, 1 + self.variables + end, self.size + 1
        checked = terms.copy()
        checked[:, ROW] = groups
        checked[checked[:, SLOT] == UNIT, SLOT] = self.size
        if not ((checked >= 0) & (checked < limits)).all():
            raise ValueError("A term lies outside the states, the nodes or the coefficients.")
        ordered = checked[groups.argsort(kind="stable")]
        return Sums(_starts(groups, count), np.ascontiguousarray(ordered[:, [NODE, SLOT, COLUMN]], np.uint32))

    def _by_row(self, terms: np.ndarray, end: int, columns: int = 1) -> Sums:
        return self._sums(terms, terms[:, ROW], self.states, end, columns)

    @cached_property
    def rates(self) -> Sums:
        """One for each state."""
        return self._by_row(self.terms.rates, self.ends[0])

    @cached_property
    def law(self) -> Sums:
        """Likewise."""
        return self._by_row(self.terms.law, self.ends[0])

    @cached_property
    def links(self) -> Links:
        """One for each entry of the Jacobian that is not always zero."""
        if not self.differentiated:
            raise ValueError("This program has no derivatives.")
        terms = self.terms.links
        places, groups = np.unique(terms[:, ROW] * self.states + terms[:, COLUMN], return_inverse=True)
        rows, reads = np.divmod(places, self.states)
        expect_indices("The links' equations", rows, self.states)
        sums = self._sums(terms, groups, len(places), self.ends[1], self.states)
        return Links(_starts(rows, self.states), reads.astype(np.uint32), sums)

    @cached_property
    def slopes(self) -> Slopes:
        """One for each state."""
        sums = self._by_row(self.terms.slopes, self.ends[2], self.columns)
        return Slopes(self.code[self.ends[1] : self.ends[2]], sums)

    @cached_property
    def slope_entries(self) -> Sums:
        """One for each state and column."""
        terms = self.terms.slopes
        places = terms[:, ROW] * self.columns + terms[:, COLUMN]
        return self._sums(terms, places, self.states * self.columns, self.ends[2], self.columns)

    @cached_property
    def others(self) -> Sums:
        """One for each of their rows."""
        rows = self.terms.others[:, ROW]
        return self._sums(self.terms.others, rows, int(rows.max(initial=-1)) + 1, len(self.code))
