"""The subsets of a linear model's columns that have the most evidence.

Terms are nearly collinear along one path, so a greedy pass often ends in a poor subset. Each group of columns gets
a beam search instead: backward from the present subset, and forward from none. The groups take turns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

#: Sorted numbers of columns.
Subset = tuple[int, ...]
_FORWARD, _BACKWARD = 40, 12  # widths of the beams
_BEYOND = 3  # sizes past the best subset that are looked at, since some terms gain only together
_SWEEPS = 3  # over the groups; the second rarely changes anything


class Gaussian(NamedTuple):
    """The log-posterior pullᵀθ - ½ θᵀ precision θ, priors included. Columns that `clash` exclude each other."""

    precision: np.ndarray
    pull: np.ndarray
    clash: np.ndarray

    def mean(self, subset: Sequence[int]) -> np.ndarray:
        """Of the columns in `subset`, with the others at zero."""
        return np.linalg.solve(self.precision[np.ix_(subset, subset)], self.pull[list(subset)])

    def score(self, subset: Sequence[int]) -> float:
        """The logarithm of its integral, up to a constant for each column."""
        volume = np.linalg.slogdet(self.precision[np.ix_(subset, subset)])[1]
        return float(self.pull[list(subset)] @ self.mean(subset) - volume) / 2

    def given(self, own: np.ndarray, others: Sequence[int]) -> Gaussian:
        """That of the columns `own`, with the `others` integrated out."""
        rows = np.array(others, np.int64)
        across = self.precision[np.ix_(rows, own)]
        links = np.linalg.solve(self.precision[np.ix_(rows, rows)], across)
        precision = self.precision[np.ix_(own, own)] - across.T @ links
        clash = self.clash[np.ix_(own, own)] | self.clash[np.ix_(rows, own)].any(0)
        return Gaussian(precision, self.pull[own] - self.pull[rows] @ links, clash)


def _neighbours(
    model: Gaussian, costs: np.ndarray, subsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For rows of columns: their scores, those with each further column, and those without each of their own."""
    lower = np.linalg.cholesky(model.precision[subsets[:, :, None], subsets[:, None, :]])
    inverse = np.linalg.inv(lower)
    links, white = inverse @ model.precision[subsets], inverse @ model.pull[subsets][..., None]
    volumes = np.log(np.diagonal(lower, axis1=1, axis2=2))
    scores = (white[..., 0] ** 2 / 2 - volumes - costs[subsets]).sum(1)
    rest = model.pull - (white.mT @ links)[:, 0]
    room = model.precision.diagonal() - np.einsum("wst,wst->wt", links, links)
    with np.errstate(all="ignore"):  # a column that the subset spans has no room
        more = (rest**2 / room - np.log(room)) / 2 - costs
    more[~(room > 0) | model.clash[subsets].any(1)] = -np.inf
    np.put_along_axis(more, subsets, -np.inf, 1)
    mean, variance = (inverse.mT @ white)[..., 0], (inverse**2).sum(1)
    fewer = costs[subsets] - (mean**2 / variance + np.log(variance)) / 2
    return scores, scores[:, None] + more, scores[:, None] + fewer


def _best(scores: np.ndarray, count: int) -> list[tuple[int, int]]:
    """The rows and columns of the highest that are finite, in order."""
    flat = scores.ravel()
    top = np.argpartition(-flat, count)[:count] if len(flat) > count else np.arange(len(flat))
    top = top[np.argsort(-flat[top], kind="stable")]
    return [divmod(place, scores.shape[1]) for place in top[np.isfinite(flat[top])].tolist()]


def ranked(model: Gaussian, costs: np.ndarray, present: Subset, required: Subset = ()) -> list[Subset]:
    """Good subsets, the best first. Each column has a cost in nats, and the `required` ones stay."""
    found: dict[Subset, float] = {}

    def visit(beam: list[Subset]) -> tuple[np.ndarray, np.ndarray]:
        scores, more, fewer = _neighbours(model, costs, np.array(beam, np.int64).reshape(len(beam), -1))
        found.update(zip(beam, scores.tolist()))
        return more, fewer

    shrunk = {len(present): (beam := [present])}
    for size in range(len(present) - 1, len(required) - 1, -1):
        fewer = np.where(np.isin(beam, required), -np.inf, visit(beam)[1])
        smaller = (beam[row][:place] + beam[row][place + 1 :] for row, place in _best(fewer, 2 * _BACKWARD))
        beam = shrunk[size] = list(dict.fromkeys(smaller))[:_BACKWARD]
        if not beam:
            raise np.linalg.LinAlgError("the precision is not finite")
    beam = [required]
    while beam:
        more, size = visit(beam)[0], len(beam[0]) + 1
        if size > len(max(found, key=found.__getitem__)) + _BEYOND:
            break
        larger = (tuple(sorted((*beam[row], column))) for row, column in _best(more, 2 * _FORWARD))
        beam = list(dict.fromkeys([*list(dict.fromkeys(larger))[:_FORWARD], *shrunk.get(size, ())]))
    return sorted(found, key=found.__getitem__, reverse=True)


def edits(model: Gaussian, costs: np.ndarray, present: Subset, required: Subset, count: int) -> list[Subset]:
    """Those one step away: with a column less, and the best `count` with one more, or with another in each place."""
    fewer = [
        tuple(other for other in present if other != column) for column in present if column not in required
    ]
    found = list(fewer)
    for subset in (present, *fewer):
        more = _neighbours(model, costs, np.array([subset], np.int64))[1]
        more[:, list(present)] = -np.inf
        found += [tuple(sorted((*subset, column))) for _, column in _best(more, count)]
    return found


class Changes(NamedTuple):
    """The `best` subset of all, those that change one group as well as it can be, and further ones near either."""

    best: Subset
    single: list[Subset]
    further: list[Subset]


def propose(
    model: Gaussian,
    groups: np.ndarray,
    costs: Callable[[Subset], np.ndarray],
    present: Subset,
    required: Subset,
    count: int,
) -> Changes:
    """`costs` gives each column's beside those that other groups have. Each group adds `count` further subsets."""
    seen: dict[tuple[int, Subset], list[Subset]] = {}

    def alternatives(group: int, subset: Subset) -> list[Subset]:
        own, others = np.flatnonzero(groups == group), tuple(c for c in subset if groups[c] != group)
        if (group, others) not in seen:
            inside, fixed = (
                tuple(np.flatnonzero(np.isin(own, part)).tolist()) for part in (subset, required)
            )
            found = ranked(model.given(own, others), costs(others)[own], inside, fixed)[: count + 1]
            seen[group, others] = [tuple(sorted((*others, *own[list(part)].tolist()))) for part in found]
        return seen[group, others]

    names, best = np.unique(groups).tolist(), present
    single = [alternatives(group, present)[0] for group in names]
    for _ in range(_SWEEPS):
        for group in names:
            best = alternatives(group, best)[0]
    further = [subset for base in (best, present) for group in names for subset in alternatives(group, base)]
    return Changes(best, single, list(dict.fromkeys(further)))
