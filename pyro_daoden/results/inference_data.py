"""ArviZ's container, which changed in version 1.

ArviZ's checks count a NaN as a value, so some groups hold the observed entries alone, along `observation`. Both
containers pass a selection on only to the groups that have it as a dimension, so `export.sel(channel=["v"])` would
silently keep every channel there. Ours select the matching observations too.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import xarray as xr

OBSERVATION = "observation"
_AXES = "sequence", "time", "channel"


def observed_entries(grid: xr.DataArray, mask: np.ndarray) -> xr.DataArray:
    """The entries of `grid` where `mask` holds, in the order of `np.nonzero`, with their labels as coordinates."""
    where = {axis: xr.Variable(OBSERVATION, places) for axis, places in zip(_AXES, np.nonzero(mask))}
    return grid.isel(where).assign_coords({OBSERVATION: np.arange(mask.sum())})


def _with_observations(export: Any, arguments: dict[Any, Any], by_position: bool) -> dict[Any, Any]:
    """The `arguments` of a selection, and the observations that it leaves of the grid."""
    if not ("constant_data" in export and "observed_data" in export):
        return arguments
    grid, entries = export["constant_data"]["x"], export["observed_data"]["x"]
    own = {axis: arguments[axis] for axis in _AXES if axis in arguments and axis in grid.dims}
    if not own or OBSERVATION in arguments:
        return arguments
    options = {name: arguments[name] for name in ("method", "tolerance") if name in arguments}
    left = grid.isel(own) if by_position else grid.sel(own, **options)
    return arguments | {OBSERVATION: np.all([np.isin(entries[axis], left[axis]) for axis in own], 0)}


class Tree(xr.DataTree):
    """The container from ArviZ 1.0 on."""

    def sel(self, indexers: Mapping[Any, Any] | None = None, **more: Any) -> Self:  # type: ignore[override]
        return super().sel(**_with_observations(self, {**(indexers or {}), **more}, by_position=False))

    def isel(self, indexers: Mapping[Any, Any] | None = None, **more: Any) -> Self:  # type: ignore[override]
        return super().isel(**_with_observations(self, {**(indexers or {}), **more}, by_position=True))


@functools.cache
def _inference_data() -> type:
    """The container of ArviZ 0.x. It is defined on demand, since ArviZ is optional."""

    class InferenceData(require_arviz().InferenceData):  # type: ignore[misc]
        def sel(self, *arguments: Any, **indexers: Any) -> Any:
            return super().sel(*arguments, **_with_observations(self, indexers, by_position=False))

        def isel(self, *arguments: Any, **indexers: Any) -> Any:
            return super().isel(*arguments, **_with_observations(self, indexers, by_position=True))

        def __reduce__(self) -> tuple[Any, ...]:
            return _empty, (), vars(self)  # pickle cannot find a local class by its name

    return InferenceData


def _empty() -> Any:
    return _inference_data()()


def require_arviz() -> Any:
    """The module `arviz`."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from error
    return arviz


def assemble(groups: dict[str, xr.Dataset]) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` from 1.0 on."""
    arviz = require_arviz()
    attrs = {"inference_library": "pyro_daoden"}
    groups = {name: group.assign_attrs(attrs) for name, group in groups.items()}
    if arviz.__version__.startswith("0."):
        return _inference_data()(**groups)
    return Tree.from_dict(groups)
