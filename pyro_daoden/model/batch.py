"""Observations as tensors of a model's dtype and device."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data.division import Division
from ..data.observations import Observations, with_values
from ..data.span import Span, sources
from .conditions import Conditions

_CHUNK_ENTRIES = 1_700_000
_CONVERTED: WeakKeyDictionary[Observations, tuple[Tensor, Any, Batch]] = WeakKeyDictionary()


@dataclass
class Batch:
    """The `rows` of `source`, by default all.

    `steps_between` are the one-step forecasts, of no length over padding; the rest is as in `Observations`, but that
    `marks` begin with the time. A batch that was `divided` has the one with the data's own rows as `coarse`, and
    the `division` that leads from there.
    """

    values: Tensor
    mask: Tensor
    steps_between: Span
    controls: Tensor
    marks: Tensor
    lengths: Tensor
    source: Observations
    rows: Tensor | None = None
    place: tuple[int, int, int] | None = None
    coarse: Batch | None = None
    division: Division | None = None
    _spans: dict[int, Span] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Observations, like: Tensor) -> Batch:
        """Convert `data`; model and guide share the result."""
        cached = _CONVERTED.get(data)
        key = like.dtype, like.device, torch.is_inference_mode_enabled()
        if cached is None or cached[0] is not data.values or cached[1] != key:
            device, controls = like.device, data.controls
            if controls.shape[-1]:  # a formula may divide by one, so padding repeats the last row
                last = torch.arange(controls.shape[1]).minimum(data.lengths[:, None] - 1)
                controls = controls[torch.arange(len(data))[:, None], last]
            span = Span.over(data.times, controls, data.bends, data.lengths).apply(lambda part: part.to(like))
            span.replicates = int((span.dt > 0).sum()) < int((data.lengths - 1).sum())
            tensors = data.values.to(like), data.mask.to(device), span
            source = copy.copy(data)  # the cache must not keep its own key alive
            marks = torch.cat([data.times.unsqueeze(-1), data.marks], -1).to(like)
            batch = cls(*tensors, controls.to(like), marks, data.lengths.to(device), source, place=data.place)
            cached = _CONVERTED[data] = data.values, key, batch
        return cached[2]

    def __len__(self) -> int:
        return self.values.shape[0]

    @property
    def dt(self) -> Tensor:
        """`(sequence, time - 1)`; zero over padding, and between replicates."""
        return self.steps_between.dt[..., 0]

    @property
    def steps(self) -> int:
        """The padded length."""
        return self.values.shape[1]

    @cached_property
    def conditions(self) -> Conditions:
        """What the emission reads of each row."""
        return Conditions.of(self.controls, self.marks, self.values)

    @cached_property
    def active(self) -> Tensor:
        """`(sequence, time - 1)`, False where a step leads into padding."""
        return torch.arange(1, self.steps, device=self.dt.device) < self.lengths[:, None]

    @cached_property
    def inside(self) -> Tensor:
        """`(sequence, time)`, False over padding."""
        return torch.arange(self.steps, device=self.dt.device) < self.lengths[:, None]

    @cached_property
    def padded(self) -> bool:
        """Whether any sequence is shorter than the longest."""
        return min(self.lengths.tolist()) < self.steps

    def select(self, rows: Tensor) -> Batch:
        """The given sequences, at the same padded length."""
        if len(rows) == len(self) and bool((rows == torch.arange(len(rows))).all()):
            return self
        return Batch(
            self.values[rows],
            self.mask[rows],
            self.steps_between.apply(lambda part: part[rows]),
            self.controls[rows],
            self.marks[rows],
            self.lengths[rows],
            self.source,
            rows if self.rows is None else self.rows[rows],
            coarse=self.coarse and self.coarse.select(rows),
            division=self.division and self.division.select(rows),
        )

    def piece(self, rows: Tensor) -> Batch:
        """The given sequences, without the padding that all of them have."""
        steps = int(self.lengths[rows].max())
        if steps == self.steps:
            return self.select(rows)
        piece = self.window(0, steps).select(rows)
        if self.coarse is not None and self.division is not None:
            piece.coarse = self.coarse.piece(rows)
            piece.division = self.division.select(rows).until(steps, piece.coarse.steps)
        return piece

    def window(self, first: int, stop: int) -> Batch:
        """These rows alone. A sequence that has ended before them keeps one, of its padding."""
        span = self.steps_between.apply(lambda part: part[:, first : stop - 1])
        values, mask, controls = (part[:, first:stop] for part in (self.values, self.mask, self.controls))
        lengths = (self.lengths - first).clamp(1, stop - first)
        return Batch(values, mask, span, controls, self.marks[:, first:stop], lengths, self.source, self.rows)

    def divided(self, division: Division) -> Batch:
        """With the further rows of this `division`, which have no readings."""
        rows = torch.arange(len(self), device=self.dt.device)[:, None]
        values = self.values.new_full(
            (len(self), division.interval.shape[1] + 1, self.values.shape[2]), torch.nan
        )
        values[rows, division.places] = self.values
        span = division.steps(self.steps_between)
        controls = torch.cat([span.controls[:, :, 0], self.controls[:, -1:]], 1)
        controls[rows, division.places] = self.controls
        lengths = division.places.gather(1, self.lengths[:, None] - 1)[:, 0] + 1
        marks = self.marks[
            rows, pad(division.interval + 1, (1, 0))
        ]  # a further row has those of the next reading
        whole = Batch(
            values,
            ~values.isnan(),
            span,
            controls,
            marks,
            lengths,
            self.source,
            self.rows,
            None,
            self,
            division,
        )
        return whole.piece(torch.arange(len(self)))

    def at_readings(self, z: Tensor) -> Tensor:
        """Those states of the paths `z` `(..., sequence, time, state)` that are at the data's own rows."""
        if self.division is None:
            return z
        return z[..., torch.arange(len(self))[:, None], self.division.places, :]

    def observations(self) -> Observations:
        """These sequences as the user knows them, without any padding that all of them have."""
        data = self.source[:] if self.rows is None else self.source[self.rows.cpu().numpy()]
        return with_values(data, self.values[:, : data.shape[1]].double().cpu().numpy())

    def until(self, lengths: Tensor) -> Batch:
        """The same with padding from these `lengths` on."""
        inside = torch.arange(self.steps, device=self.dt.device) < lengths[:, None]
        span = self.steps_between.apply(torch.clone)
        span.dt *= inside[:, 1:, None]
        span.fresh = span.begins_at_row() * inside[:, 1:, None]
        shorter = replace(self, steps_between=span, lengths=lengths, _spans={})
        return shorter.with_values(self.values.where(inside.unsqueeze(-1), torch.nan))

    def with_values(self, values: Tensor) -> Batch:
        """Other values at the same times. Those that are missing here, or not finite, are missing there."""
        mask = self.mask & values.isfinite()
        return replace(self, values=values.masked_fill(~mask, torch.nan), mask=mask)

    def double(self) -> Batch:
        """The same in float64 on the CPU."""
        values, controls, marks = (own.cpu().double() for own in (self.values, self.controls, self.marks))
        span = self.steps_between.apply(lambda part: part.cpu().double())
        double = Batch(
            values, self.mask.cpu(), span, controls, marks, self.lengths.cpu(), self.source, self.rows
        )
        if self.coarse is not None and self.division is not None:
            double.coarse = self.coarse.double()
            double.division = Division(*(part.cpu() for part in self.division))
        return double

    def drop_padding(self, terms: Tensor) -> Tensor:
        """Zero the `(..., sequence, time - 1)` terms of padded steps."""
        return torch.where(self.active, terms, 0.0) if self.padded else terms

    def random(self, draw: Callable[..., Tensor], leading: Sequence[int], width: int) -> Tensor:
        """`(*leading, sequence, time, width)` from `torch.randn` or `torch.rand`.

        A share of a batch cuts its numbers out of the whole batch's, so that sharing changes no result.
        """
        first, count, steps = self.place or (0, len(self), self.steps)
        numbers = draw((*leading, count, steps, width), dtype=self.dt.dtype, device=self.dt.device)
        return numbers if self.place is None else numbers[..., first : first + len(self), : self.steps, :]

    def span(self, n_step: int) -> Span:
        """The forecasts of the n-step prior."""
        if not isinstance(n_step, Integral) or n_step < 1:
            raise ValueError(f"n_step must be a positive integer, not {n_step!r}.")
        if n_step not in self._spans:
            self._spans[n_step] = self.steps_between.joined(n_step, self.active)
        return self._spans[n_step]


def chunks(batch: Batch, states: int, columns: int = 0) -> Iterator[Tensor]:
    """Row numbers in even groups whose matrices, of `states` by `columns` per time, stay small."""
    per_sequence = batch.steps * states * max(states, columns, batch.values.shape[-1])
    count = -(-len(batch) // max(1, _CHUNK_ENTRIES // per_sequence))
    yield from torch.arange(len(batch)).tensor_split(max(1, count))


def parents_of(z: Tensor, n_step: int, parents: Tensor | None = None) -> Tensor:
    """The state that each of times 1.. is forecast from.

    `parents` `(particle, sequence, time - 1)` names the particle that holds it, after resampling.
    """
    earlier = z[..., :-1, :] if n_step == 1 else z[..., sources(z.shape[-2], n_step), :]
    return earlier if parents is None else earlier.gather(0, parents.unsqueeze(-1).expand_as(earlier))
