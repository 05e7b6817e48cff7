"""Minibatches from torch's `DataLoader`."""

from __future__ import annotations

from collections.abc import Sequence

from .observations import Observations, Row, minibatch


def collate(rows: Sequence[Row]) -> Observations:
    """The `collate_fn` of `DataLoader(data, batch_size=16, shuffle=True, collate_fn=collate)`.

    Like those of `Observations.batches`, each batch knows its sequences' indices, and is scaled up to all of `data`.
    """
    if not (rows and all(isinstance(row, Row) and row.data is rows[0].data for row in rows)):
        raise TypeError(
            "collate takes what a DataLoader of one Observations hands it. To select sequences, use data[rows]."
        )
    return minibatch(rows[0].data, [row.number for row in rows])
