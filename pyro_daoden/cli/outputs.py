"""Where results may go, and their tables as CSV or NetCDF."""

from __future__ import annotations

import csv
import os
import tempfile
import unicodedata
import warnings
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

TABLES = ".csv", ".nc"


def _same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work is done, a place that cannot be written or that holds an input."""
    taken = dict.fromkeys(filter(None, inputs), "an input file")
    for path in filter(None, outputs):
        for other, role in taken.items():
            if _same(path, other):
                raise ValueError(f"Writing {path} would overwrite {role}. Choose another path.")
        if path.exists() and not path.is_file():
            raise ValueError(f"Cannot write {path}: it is a folder or a device. Give the name of a file.")
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from None
        taken[path] = "another result of this run"


def statistics(draws: xr.DataArray) -> xr.Dataset:
    """The mean, standard deviation and 90 % interval of the draws that did not diverge."""
    values, dims = draws.values.astype(float), draws.dims[1:]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # padding is all NaN
        low, high = np.nanquantile(values, [0.05, 0.95], axis=0)
        columns = {"mean": np.nanmean(values, 0), "sd": np.nanstd(values, 0, ddof=1), "q05": low, "q95": high}
    coords = draws.isel(draw=0, drop=True).coords
    return xr.Dataset({name: (dims, column) for name, column in columns.items()}, coords=coords)


def _inert(label: object) -> object:
    """Spreadsheets run a cell that starts like a formula, unless an apostrophe leads it."""
    if not isinstance(label, str):
        return label
    return "'" * unicodedata.normalize("NFKC", label).lstrip().startswith(tuple("=+-@")) + label


def _rows(table: xr.Dataset, lengths: np.ndarray) -> pd.DataFrame:
    last = str(table["mean"].dims[-1])
    labels = {name: [_inert(label) for label in table[name].values.tolist()] for name in ("sequence", last)}
    frame = table.assign_coords(labels).to_dataframe(["sequence", "time", last]).reset_index()
    if "times" in frame:
        frame["time"] = frame.pop("times")
    inside = np.arange(table.sizes["time"]) < lengths[:, None]
    return frame[inside.repeat(table.sizes[last])]


def write(table: xr.Dataset, lengths: np.ndarray, path: Path) -> None:
    """Write `(sequence, time, name)` variables whole or not at all. `lengths` tells data from padding."""
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".pyro-daoden-") as folder:
        draft = Path(folder, "draft")
        if path.suffix.lower() == ".nc":
            # The user's names are values of coordinates, never NetCDF names, so any text will do.
            table.to_netcdf(draft, engine="h5netcdf")
        else:
            _rows(table, lengths).to_csv(draft, index=False, quoting=csv.QUOTE_NONNUMERIC)
        draft.replace(path)
