"""Read the variables of a MATLAB file, by the rules for the arrays of an .npz file."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from ...data.arrays import Labelled
from ...data.labelled.cells import Notation
from ...data.labelled.names import Choice, is_time_name
from ...data.labelled.notices import notify, warn_left_out
from .binary import from_arrays, rises

_SOLVER_TIMES = ("tout", "tspan", "T")  # the names under which MATLAB's solvers return their times
_NUMERIC_CLASS = (b"double", b"single", b"logical", b"int", b"uint")


def read_matlab(file: Path, choice: Choice, notation: Notation) -> Labelled:
    """The numeric variables, and the fields of structs. A vector may be a row or a column."""
    try:
        in_hdf5 = scipy.io.matlab.matfile_version(file)[0] == 2
        variables = _load_hdf5(file) if in_hdf5 else _flatten(scipy.io.loadmat(file, simplify_cells=True))
    except Exception as error:  # SciPy, zlib and h5py each have their own errors
        raise ValueError(
            f"This is not a readable MATLAB file ({error}). Save it again with save(..., '-v7')."
        ) from None
    arrays, unread = _usable(_shorten(variables))
    remedy = "Save tables, dates and cells as numeric arrays, or export them with writetable."
    if not any(array.ndim for name, array in arrays.items() if name != "names"):
        raise ValueError(f"No variable is a numeric vector or matrix. {remedy}")
    if choice.columns is None:
        warn_left_out(unread, f"only numeric vectors and matrices are read. {remedy}")
    if choice.time is None and not any(is_time_name(name) and name != "T" for name in arrays):
        solved = [name for name in _SOLVER_TIMES if name in arrays and rises(arrays[name])]
        choice = replace(choice, time=solved[0] if solved and len(arrays) > 1 else None)
    parts = from_arrays(arrays, choice)
    if parts.times is None and len(parts.values[0]) < len(parts.names):
        notify(
            "The matrix has more columns than rows, and each row is read as one time. "
            "If time runs along the rows, save a vector t with it."
        )
    return parts


def _flatten(struct: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    variables: dict[str, Any] = {}
    for name, value in struct.items():
        if isinstance(value, dict):
            variables |= _flatten(value, f"{prefix}{name}/")
        elif not name.startswith("__"):  # SciPy's own entries
            variables[prefix + name] = value
    return variables


def _load_hdf5(file: Path) -> dict[str, Any]:
    """The variables of version 7.3, which SciPy does not read. None stands for one that is no numeric array."""
    import h5py  # slow to import, and only this version needs it

    variables: dict[str, Any] = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#") or not isinstance(item, h5py.Dataset):
            return
        kind = item.attrs.get("MATLAB_class", b"double")
        numeric = (kind.encode() if isinstance(kind, str) else kind).startswith(_NUMERIC_CLASS)
        dense = "MATLAB_empty" not in item.attrs and "MATLAB_sparse" not in item.parent.attrs
        own = not item.external and not item.is_virtual  # these would read other files
        # MATLAB stores its arrays column by column.
        variables[name] = np.squeeze(item[()]).T if numeric and dense and own else None

    with h5py.File(file, "r") as source:
        source.visititems(visit)
    return variables


def _shorten(variables: dict[str, Any]) -> dict[str, Any]:
    """Call a struct's field by its own name, or `struct.field` where several have that name."""
    fields = [path.rpartition("/")[2] for path in variables]
    return {
        field if fields.count(field) == 1 else path.replace("/", "."): value
        for field, (path, value) in zip(fields, variables.items())
    }


def _usable(variables: dict[str, Any]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The arrays of numbers, with `dt` and the channels' `names`; and the names of all other variables."""
    arrays, unread = {}, []
    for name, value in variables.items():
        array = np.asarray(value if isinstance(value, np.ndarray | float | int | str) else None)
        if name == "names" and all(isinstance(entry, str) for entry in array.flat):
            arrays[name] = np.array([entry.strip() for entry in array.flat])
        elif array.dtype.kind in "biufc" and array.size and (array.ndim or name == "dt"):
            arrays[name] = array
        else:
            unread.append(name)
    return arrays, unread
