"""Choose the reader for a file, and make `Observations` of what it finds."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...arguments import suggesting
from ...data.arrays import Labelled
from ...data.interpolation import check as check_interpolation
from ...data.labelled.cells import Notation
from ...data.labelled.fills import without_fills
from ...data.labelled.names import Choice, listed
from ...data.labelled.sequences import with_marks_apart
from ...data.observations import Observations
from .binary import read_arrow, read_numpy
from .matlab import read_matlab
from .netcdf import read_netcdf
from .tables import read_table
from .text import text_grid
from .workbooks import workbook_grid

_BINARY_READERS = {
    ".npy": read_numpy,
    ".npz": read_numpy,
    ".nc": read_netcdf,
    ".nc4": read_netcdf,
    ".cdf": read_netcdf,
    ".mat": read_matlab,
    ".parquet": read_arrow,
    ".pq": read_arrow,
    ".feather": read_arrow,
    ".arrow": read_arrow,
}


@suggesting
def read(
    path: str | os.PathLike[str],
    *,
    time: str | int | None = None,
    columns: str | int | Sequence[str | int] | None = None,
    sequence: str | int | None = None,
    controls: str | int | Sequence[str | int] | None = None,
    dt: Any = None,
    missing: str | float | Sequence[str | float] = (),
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    interpolation: str | None = None,
    errors: Mapping[str, str] | None = None,
    censored: Mapping[str, str] | None = None,
) -> Observations:
    """Read a text, xlsx, Parquet, Feather, MATLAB, NPY, NPZ or NetCDF file.

    A table may have a row per time, a column per time, be in long form, hold years by months, or have
    NONMEM's layout of doses and readings.

    Columns are chosen by name, in any letter case and with or without a bracketed unit, or by position
    from 0. What is ambiguous raises a `ValueError` that names the row, the cause and the remedy.

    Args:
        path: the file. Its suffix gives the format; an unknown one is read as text, which may be compressed.
        time: the time column. By default, the one that holds dates or has a name like `time` or `year`,
            or several that give the time together, such as `year`, `month` and `day`.
        columns: the channels, in this order. By default, every column without another role. In long form,
            their labels.
        sequence: the column, or NetCDF dimension, that tells sequences apart.
        controls: the columns that are known inputs.
        dt: the spacing of the rows. It takes the place of a time column.
        missing: further spellings of a missing value, such as `-999`.
        decimal: the decimal mark, `"."` or `","`.
        dayfirst: whether 01/02/2024 is the first of February.
        encoding: the encoding of a text file that is neither Unicode nor Windows-1252.
        sheet: the sheet of a workbook, by name or position.
        interpolation: the controls between two rows, as in `Observations`.
        errors: `{channel: column}` for the columns that hold each reading's standard deviation.
        censored: likewise for those that hold -1 or 1 where the truth lies below or above the value.
    """
    check_interpolation(interpolation)
    if time is not None and dt is not None:
        raise ValueError(
            "Both time and dt were given. Pass time for a time column, or dt for evenly spaced rows."
        )
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    file = Path(path).expanduser()
    file.open("rb").close()  # an absent or unreadable file is an OSError in every format
    marks = {"errors": errors or {}, "censored": censored or {}}
    if not all(isinstance(given, Mapping) for given in marks.values()):
        raise ValueError('errors and censored map channels to columns, as in errors={"flux": "flux_sd"}.')
    further = [column for given in marks.values() for column in given.values()]
    if columns is not None and further:
        columns = list(dict.fromkeys([*listed(columns), *further]))
    choice = Choice(time, columns, sequence, controls, use_times=dt is None)
    codes = tuple(np.atleast_1d(np.asarray(missing, dtype=object)))
    notation, suffix = Notation(decimal, dayfirst, codes), file.suffix.lower()
    try:
        if suffix in _BINARY_READERS:
            parts = _BINARY_READERS[suffix](file, choice, notation)
        elif suffix in (".xlsx", ".xlsm"):
            parts = read_table(workbook_grid(file, sheet, notation), choice)
        else:
            parts = read_table(text_grid(file, encoding, notation), choice)
        return _assemble(with_marks_apart(without_fills(parts, codes), **marks), dt, interpolation)
    except ValueError as error:
        raise ValueError(f"{file.name}: {' '.join(str(error).splitlines())}") from None


def _assemble(parts: Labelled, dt: Any, interpolation: str | None) -> Observations:
    if len(set(parts.names)) < len(parts.names):
        twice = next(name for name in parts.names if parts.names.count(name) > 1)
        raise ValueError(f"Two columns are named {twice!r}. Rename one, or choose by position with columns=.")
    data = Observations(
        parts.values,
        dt=dt,
        times=parts.times if dt is None else None,
        controls=parts.controls,
        names=parts.names,
        control_names=parts.control_names,
        allow_unobserved=True,
        interpolation=interpolation,
        errors=parts.errors,
        censored=parts.censored,
    )
    seen = np.zeros(len(parts.names), dtype=bool)
    for block in parts.values:
        seen |= ~np.isnan(block).all(0)
        if seen.all():
            break
    else:
        raise ValueError(f"Column {parts.names[seen.argmin()]!r} has no values. Leave it out with columns=.")
    data.time_name = parts.time_name
    if parts.sequence_names is not None:
        data.sequence_names = np.asarray(parts.sequence_names)
    return data
