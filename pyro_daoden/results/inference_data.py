"""The one step that touches ArviZ, whose container changed in version 1."""

from __future__ import annotations

from typing import Any

import xarray as xr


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
        return arviz.InferenceData(**groups)
    return xr.DataTree.from_dict(groups)
