"""ArviZ's container, which changed in version 1.

Both containers pass a selection on only to the groups that have it as a dimension, so `export.sel(channel="v")`
would silently keep every channel of the groups along `observation`. Ours select there too.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, Self

import xarray as xr

from .entries import entry_axes, select

_OPTIONS = ("drop", "method", "tolerance")


class Tree(xr.DataTree):
    """The container from ArviZ 1.0 on."""

    def sel(self, indexers: Mapping[Any, Any] | None = None, **more: Any) -> Self:  # type: ignore[override]
        return self._select_everywhere({**(indexers or {}), **more}, by_position=False)

    def isel(self, indexers: Mapping[Any, Any] | None = None, **more: Any) -> Self:  # type: ignore[override]
        return self._select_everywhere({**(indexers or {}), **more}, by_position=True)

    def _select_everywhere(self, arguments: dict[Any, Any], by_position: bool) -> Self:
        axes = {name for node in self.subtree for name in entry_axes(node.dataset)}
        no_dimension = axes.difference(*(node.dims for node in self.subtree))
        usual = {name: value for name, value in arguments.items() if name not in no_dimension}
        options = {name: usual.pop(name) for name in (*_OPTIONS, "missing_dims") if name in usual}
        tree = (super().isel if by_position else super().sel)(usual, **options)
        options.pop("missing_dims", None)
        for node in tree.subtree:
            if entry_axes(node.dataset):
                node.dataset = select(node.to_dataset(), arguments, by_position, **options)
        return tree


@functools.cache
def _inference_data() -> type:
    """The container of ArviZ 0.x. It is defined on demand, since ArviZ is optional."""

    class InferenceData(require_arviz().InferenceData):  # type: ignore[misc]
        def sel(self, *arguments: Any, **indexers: Any) -> Any:
            return self._select_entries(super().sel(*arguments, **indexers), False, *arguments, **indexers)

        def isel(self, *arguments: Any, **indexers: Any) -> Any:
            return self._select_entries(super().isel(*arguments, **indexers), True, *arguments, **indexers)

        def _select_entries(
            self,
            copy: Any,
            by_position: bool,
            groups: Any = None,
            filter_groups: Any = None,
            *_: Any,
            **at: Any,
        ) -> Any:
            target = self if copy is None else copy
            target.map(lambda group: select(group, at, by_position), groups, filter_groups, inplace=True)
            return copy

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
