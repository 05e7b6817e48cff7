"""Share independent pieces of work, such as chunks of sequences, among processes that all run the same program.

Every process gets every piece's result, in order. So all of them go on to decide alike, and as one alone would.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import torch

from .seeding import seeded

Piece = TypeVar("Piece")
Result = TypeVar("Result")


class Group(NamedTuple):
    """This process's `rank` among `size`. `gather` exchanges a value for the list of every process's."""

    rank: int
    size: int
    gather: Callable[[Any], list[Any]]


_group: ContextVar[Group | None] = ContextVar("group", default=None)


@contextmanager
def among(group: Group | None) -> Iterator[None]:
    """Inside this block, `each` shares its work in `group`."""
    token = _group.set(group)
    try:
        yield
    finally:
        _group.reset(token)


def each(function: Callable[[Piece], Result], pieces: Iterable[Piece]) -> list[Result]:
    """`function` of every piece. In a group, each has a random stream of its own, and an error is raised in all."""
    group, pieces = _group.get(), list(pieces)
    if group is None:
        return list(map(function, pieces))
    seed, found = int(torch.randint(2**62, ())), dict[int, Any]()
    with among(None):
        for index in range(group.rank, len(pieces), group.size):
            try:
                with seeded(seed, index):
                    found[index] = function(pieces[index])
            except Exception as error:
                found[index] = error
                break
    for theirs in group.gather(found):
        found = theirs | found
    for index in sorted(found):
        if isinstance(found[index], Exception):
            raise found[index]
    return [found[index] for index in range(len(pieces))]


def total(own: torch.Tensor) -> torch.Tensor:
    """The sum over the group of what each process has added up, for results too large to keep for every piece."""
    group = _group.get()
    return own if group is None else torch.stack(group.gather(own)).sum(0)
