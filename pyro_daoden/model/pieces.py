"""Work through a batch in pieces that are small, and hold little padding."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import torch
from torch import Tensor

from .. import sharing
from .batch import Batch, chunks

Result = TypeVar("Result")
_PIECE_STEPS = 2_000  # time steps that cost as much as the calls for one more piece


def _alike(rows: Tensor, lengths: Tensor) -> Iterator[Tensor]:
    """Groups of `rows`, whose `lengths` descend. Each cut is where it saves the most padding."""
    saved = (lengths[0] - lengths) * torch.arange(len(rows), 0, -1)
    if saved.max() < _PIECE_STEPS:
        yield rows.sort().values
        return
    cut = int(saved.argmax())
    yield from _alike(rows[:cut], lengths[:cut])
    yield from _alike(rows[cut:], lengths[cut:])


class Pieces:
    """Of `batch`, for matrices of `states` by `columns` per time. `rows` has the sequences of each piece."""

    def __init__(self, batch: Batch, states: int, columns: int = 0) -> None:
        self.batch = batch
        lengths, order = batch.lengths.cpu().sort(descending=True, stable=True)
        self.rows = [
            group[own]
            for group in _alike(order, lengths)
            for own in chunks(batch.piece(group), states, columns)
        ]

    def __iter__(self) -> Iterator[tuple[Tensor, Batch]]:
        return ((rows, self.batch.piece(rows)) for rows in self.rows)

    def each(self, work: Callable[[Batch, Tensor], Result], z: Tensor) -> list[Result]:
        """`work` on each piece and its part of the paths `z`. Processes share the pieces."""

        def on(rows: Tensor) -> Result:
            piece = self.batch.piece(rows)
            return work(piece, z[rows, : piece.steps])

        return sharing.each(on, self.rows)

    def joined(self, parts: Sequence[Tensor]) -> Tensor:
        """The pieces' results by sequence, in the batch's order."""
        return torch.cat(list(parts))[torch.cat(self.rows).argsort()]

    def paths(self, parts: Sequence[Tensor], z: Tensor) -> Tensor:
        """Likewise their paths, with the padding of `z`."""
        z = z.clone()
        for rows, part in zip(self.rows, parts):
            z[rows, : part.shape[1]] = part
        return z
