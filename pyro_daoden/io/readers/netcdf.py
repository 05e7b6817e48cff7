"""Read a NetCDF file by the CF conventions. xarray applies the declared fills and the packing; the rest is here."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ...data.arrays import Labelled
from ...data.labelled.cells import Notation
from ...data.labelled.frames import from_frame
from ...data.labelled.names import Choice, bare, is_among, listed
from ...data.labelled.notices import warn_left_out
from ...data.labelled.times import to_times
from ...data.labelled.xarrays import from_xarray

# What an entry that was never written holds, by type. Bytes have no default fill.
_DEFAULT_FILLS = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "f4": 15.0 * 2**119, "f8": 15.0 * 2**119}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_SINCE = re.compile(r"(\w+) +since +(\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?T?(.*)", re.IGNORECASE)
_UNITS = {"d": "D", "hrs": "h", "mins": "min", "secs": "s"}  # the spellings that pandas lacks
_FIRST_GREGORIAN_DAY = np.datetime64("1582-10-15")


def read_netcdf(file: Path, choice: Choice, notation: Notation) -> Labelled:
    """The variables that vary in time."""
    with file.open("rb") as stream:
        engine = "scipy" if stream.read(3) == b"CDF" else "h5netcdf"
    try:
        stored = xr.open_dataset(file, engine=engine, decode_cf=False, cache=False)
    except Exception as error:  # each engine has its own errors
        raise ValueError(f"This is not a readable NetCDF file ({error}). Save it again.") from None
    with stored:
        source = xr.decode_cf(stored, decode_times=False, decode_timedelta=False)
        source = source.drop_vars(_metadata(source, choice))
        for name, variable in list(source.variables.items()):
            if variable.dtype.kind in "iuf":
                invalid = _invalid(stored.variables[name], variable)
                source[name] = _with_dates(
                    variable.where(~invalid) if invalid.any() else variable, variable.attrs
                )
        if len(source.dims) == 1 and (
            choice.sequence is not None or "sequence" in map(bare, source.variables)
        ):
            # One record a step, with a variable that labels the sequences: a table in long format.
            table = source.drop_vars(
                [name for name in source.variables if not source[name].ndim]
            ).to_dataframe()
            return from_frame(table.reset_index(drop=table.index.name not in source.variables), choice)
        return from_xarray(source, choice)


def _metadata(source: xr.Dataset, choice: Choice) -> list[str]:
    """The flags and the other variables that describe a measurement, unless the caller has asked for them."""
    if choice.columns is not None:
        return []
    ancillary = " ".join(array.attrs.get("ancillary_variables", "") for array in source.values()).split()
    names = [
        str(name) for name, array in source.items() if name in ancillary or "flag_meanings" in array.attrs
    ]
    wanted = [*listed(choice.controls), choice.sequence, choice.time]
    names = [name for name in names if not is_among(name, wanted)]
    warn_left_out(
        names, "flags and ancillary variables are no channels, and mask no value. columns= reads them."
    )
    return names


def _invalid(stored: xr.Variable, unpacked: xr.Variable) -> np.ndarray:
    """Where a variable was never written, or lies outside its valid range."""
    attrs = stored.attrs
    values = stored.values
    invalid = values == (
        np.nan if "_FillValue" in attrs else _DEFAULT_FILLS.get(values.dtype.str[1:], np.nan)
    )
    limits = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    for given, beyond in zip(limits, (np.less, np.greater)):
        limit = np.asarray(given)
        if limit.dtype.kind == "f" and values.dtype.kind != "f":
            invalid |= beyond(unpacked.values, limit)  # limits of the unpacked type are in its units
        elif limit.dtype.kind in "iuf":
            kind = f"u{values.itemsize}" if attrs.get("_Unsigned") == "true" else values.dtype
            invalid |= beyond(values.astype(kind), limit.astype(kind))
    return invalid


def _with_dates(variable: xr.Variable, attrs: dict) -> xr.Variable:
    """Decode the times that are real dates. Those of a model calendar, and months, keep the file's numbers."""
    since = _SINCE.fullmatch(str(attrs.get("units")).strip())
    calendar = str(attrs.get("calendar", "standard")).lower()
    if since is None or calendar not in ("standard", "gregorian", "proleptic_gregorian", "julian"):
        return variable
    year, month, day = (int(part or 1) for part in since.group(2, 3, 4))
    try:
        unit = pd.Timedelta("1" + _UNITS.get(since[1].lower(), since[1].lower()))
        epoch = np.datetime64(f"{year:04}-{month:02}", "us") + np.timedelta64(day - 1, "D")
        clock = to_times(pd.Series([f"1970-01-01 {since[5].strip()}".replace("01 UTC", "01")]), Notation())[0]
    except ValueError:
        return variable
    if calendar == "julian" or (calendar != "proleptic_gregorian" and epoch < _FIRST_GREGORIAN_DAY):
        centuries = (year - (month <= 2)) // 100
        epoch += np.timedelta64(centuries - centuries // 4 - 2, "D")  # the leap days that only the Julian has
    offsets = np.round(variable.values.astype(float) * (unit / pd.Timedelta(1, "us"))).astype(
        "timedelta64[us]"
    )
    return xr.Variable(variable.dims, epoch + (clock - np.datetime64(0, "us")) + offsets)
