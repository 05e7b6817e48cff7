"""The observed entries of a `(sequence, time, channel)` grid along one dimension, still selected by label.

ArviZ's checks count a NaN as a value, so they need arrays without gaps. A pandas `MultiIndex` would keep
`.sel(sequence=0, channel="v")` working on those, but xarray refuses to save one. The coordinates of `EntryIndex`
are plain arrays, which it saves.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

DIM = "observation"
AXES = ("sequence", "time", "channel")


class EntryIndex(xr.Index):
    """Selects as the grid would, less its gaps. Once a single axis is left, it becomes the dimension.

    The levels of `entries` are the grid's whole axes, so slices, dates and `method=` mean what they do there.
    """

    def __init__(self, entries: pd.MultiIndex, dim: Hashable = DIM) -> None:
        self.entries, self.dim = entries, dim

    def to_pandas_index(self) -> pd.Index:
        return self.entries

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> dict[Any, xr.Variable]:
        return {
            name: xr.Variable(self.dim, _plain(level)[codes])
            for name, level, codes in zip(self.entries.names, self.entries.levels, self.entries.codes)
        }

    def isel(self, indexers: Mapping[Any, Any]) -> Self | None:
        rows = indexers[self.dim]
        if isinstance(rows, xr.Variable):
            if rows.dims != (self.dim,):
                return None
            rows = rows.values
        return type(self)(self.entries[rows], self.dim) if isinstance(rows, slice) or np.ndim(rows) else None

    def sel(self, labels: dict[Any, Any], **options: Any) -> xr.IndexSelResult:
        axes = dict(zip(self.entries.names, self.entries.levels))
        codes = dict(zip(self.entries.names, self.entries.codes))
        wanted = {
            name: PandasIndex(axes[name], name).sel({name: label}, **options).dim_indexers[name]
            for name, label in labels.items()
        }
        single = [name for name, at in wanted.items() if not isinstance(at, slice) and np.ndim(at) == 0]
        pointwise = [name for name, at in wanted.items() if isinstance(at, xr.DataArray)]
        if {*single, *pointwise} == set(axes):
            return xr.IndexSelResult({self.dim: self._rows([wanted[name] for name in axes])})
        dims = [dim for name in pointwise for dim in wanted[name].dims]
        if len(set(dims)) < len(dims):
            raise ValueError(f"To select point by point, give a label for each of {list(axes)}.")
        kept = [np.isin(codes[name], np.arange(len(axes[name]))[at]) for name, at in wanted.items()]
        rows = np.flatnonzero(np.all(kept, axis=0))
        if not single:
            return xr.IndexSelResult({self.dim: rows})
        left = self.entries[rows].droplevel(single)
        several = isinstance(left, pd.MultiIndex)
        index = type(self)(left, self.dim) if several else PandasIndex(left, left.name)
        scalars = {name: xr.Variable((), _plain(axes[name])[wanted[name]]) for name in single}
        return xr.IndexSelResult(
            {self.dim: rows},
            indexes=dict.fromkeys(left.names, index),
            variables=index.create_variables() | scalars,
            drop_coords=[] if several else [self.dim],
            drop_indexes=single,
            rename_dims={} if several else {self.dim: left.name},
        )

    def _rows(self, positions: list[Any]) -> xr.DataArray:
        """Where the entries lie that have these positions on the grid's axes."""
        each = xr.broadcast(*map(xr.DataArray, positions))
        wanted = pd.MultiIndex(self.entries.levels, [at.values.ravel() for at in each])
        rows = self.entries.get_indexer(wanted)
        if (rows < 0).any():
            gap = ", ".join(map(str, wanted[rows.argmin()]))
            raise KeyError(f"Nothing was observed at ({gap}). The group `predictions` fills the gaps.")
        return each[0].copy(data=rows.reshape(each[0].shape))

    def equals(self, other: xr.Index, *, exclude: frozenset[Hashable] | None = None) -> bool:
        return isinstance(other, EntryIndex) and self.entries.equals(other.entries)

    def join(self, other: Self, how: str = "inner") -> Self:
        combine = self.entries.intersection if how == "inner" else self.entries.union
        return type(self)(combine(other.entries), self.dim)

    def reindex_like(self, other: Self, **options: Any) -> dict[Hashable, Any]:
        return {self.dim: self.entries.get_indexer(other.entries)}

    @classmethod
    def concat(
        cls, indexes: Sequence[Self], dim: Hashable, positions: Iterable[Iterable[int]] | None = None
    ) -> Self:
        entries = indexes[0].entries.append([index.entries for index in indexes[1:]])
        if positions is not None:
            entries = entries[np.argsort([row for rows in positions for row in rows])]
        return cls(entries, dim)

    def rename(self, name_dict: Mapping[Any, Hashable], dims_dict: Mapping[Any, Hashable]) -> Self:
        names = [name_dict.get(name, name) for name in self.entries.names]
        return type(self)(self.entries.set_names(names), dims_dict.get(self.dim, self.dim))


def _plain(axis: pd.Index) -> np.ndarray:
    return np.asarray(axis, dtype=str if axis.inferred_type == "string" else None)


def observed_entries(grid: xr.DataArray, mask: np.ndarray) -> xr.DataArray:
    """The entries of `grid` where `mask` holds, along `observation`, in the order of `np.nonzero`."""
    where = np.nonzero(mask)
    index = EntryIndex(pd.MultiIndex([grid.indexes[name] for name in AXES], where, names=AXES))
    flat = grid.isel({name: xr.Variable(DIM, at) for name, at in zip(AXES, where)}).drop_vars(AXES)
    labels = xr.Coordinates(index.create_variables(), dict.fromkeys(AXES, index))
    return flat.assign_coords({DIM: np.arange(len(where[0]))}).assign_coords(labels)


def entry_axes(group: xr.Dataset) -> dict[Hashable, pd.Index]:
    """The grid's axes that `group` holds along one dimension; none, if it is a grid itself."""
    found = (index.entries for index in group.xindexes.get_unique() if isinstance(index, EntryIndex))
    return {axis.name: axis for entries in found for axis in entries.levels}


def select(group: xr.Dataset, indexers: Mapping[Any, Any], by_position: bool, **options: Any) -> xr.Dataset:
    """Apply those of `indexers` that name one of the `entry_axes`."""
    axes = entry_axes(group)
    own = {name: at for name, at in indexers.items() if name in axes}
    if by_position:
        own = {name: xr.DataArray(_plain(axes[name]), dims=[name])[at].values for name, at in own.items()}
    return group.sel(own, **options)
