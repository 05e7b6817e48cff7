"""NONMEM's layout: each row is one event of a subject, either a dose or the reading of one endpoint."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from .cells import Notation, decimal_mark, first, plain, to_numbers
from .names import Choice, bare, find, find_all, is_among, listed
from .notices import warn_left_out
from .roles import Roles

_SIGNS = {"amt", "evid", "mdv", "dvid"}  # one of these, beside DV and TIME, tells the layout
#: Columns that change what a row means unless they are zero, and what to do without them.
_UNSUPPORTED = {
    "addl": "Give each dose a row of its own",
    "ss": "Give each dose that leads to the steady state a row of its own",
    "rate": "Give the infusion's rate in a column of another name, on rows for its start and its end",
    "blq": "Name the column CENS, and write the limit in DV",
}
_KNOWN = {"id", "time", "dv", "cmt", "cens", "ii", *_SIGNS, *_UNSUPPORTED}


def _by_label(labels: pd.Series | None, chosen: np.ndarray, stem: str) -> dict[str, np.ndarray]:
    """Which of the `chosen` rows have each label. Labels that are numbers follow the `stem`, which may stand alone."""
    if labels is None:
        return {stem: chosen}
    texts = np.array([plain(cell).removesuffix(".0") for cell in labels])
    found = sorted(set(texts[chosen]), key=lambda text: (len(text) * text.isdecimal(), text))
    if len(found) < 2:
        return {stem: chosen}
    if (unnamed := chosen & np.isin(texts, ("", ".", "nan"))).any():
        raise ValueError(f"{first(labels, unnamed)} does not say what this row concerns. Fill it in.")
    return {stem * text.isdecimal() + text: chosen & (texts == text) for text in found}


def _merged_rows(moments: pd.DataFrame, seen: np.ndarray, dosed: np.ndarray) -> np.ndarray:
    """The new row of each event. Those at one moment share it, until an endpoint repeats or follows a dose."""
    new = (moments != moments.shift()).any(axis=1).to_numpy().copy()
    taken = np.zeros(seen.shape[1], bool)
    for row in range(len(new)):
        new[row] |= (taken & seen[row]).any()
        taken = (taken & ~new[row]) | seen[row] | dosed[row]
    return new.cumsum()


def pivot_events(
    table: pd.DataFrame, choice: Choice, notation: Notation
) -> tuple[pd.DataFrame, Roles] | None:
    """A channel per endpoint and a control per compartment that gets doses, if the table has this layout."""
    names = list(table.columns)
    places = {bare(name): at for at, name in enumerate(names)}
    if not ("dv" in places and ("time" in places or choice.time is not None) and places.keys() & _SIGNS):
        return None
    columns = {name: table.iloc[:, at] for name, at in places.items() if name in _KNOWN}
    numeric = [columns[name] for name in ("dv", "amt", "time") if name in columns]
    notation = replace(notation, decimal=decimal_mark(numeric, notation))

    def numbers(name: str) -> np.ndarray:
        return np.nan_to_num(to_numbers(columns[name], notation)) if name in columns else np.zeros(len(table))

    for name, remedy in _UNSUPPORTED.items():
        if numbers(name).any():
            raise ValueError(f"{first(columns[name], numbers(name) != 0)} is not supported. {remedy}.")
    if (resets := numbers("evid") > 2).any():
        raise ValueError(
            f"{first(columns['evid'], resets)} resets the subject. Give each occasion its own ID."
        )
    amounts, values = numbers("amt"), to_numbers(columns["dv"], notation)
    # Without EVID, a row with an amount is a dose, whatever its DV.
    read = (numbers("evid" if "evid" in columns else "amt") == 0) & (numbers("mdv") == 0) & ~np.isnan(values)
    endpoints = _by_label(columns.get("dvid", columns.get("cmt")), read, names[places["dv"]])
    wanted = [name for name in listed(choice.columns) if name != places["dv"] and bare(name) != "dv"]
    channels = [list(endpoints)[at] for at in find_all(wanted, list(endpoints), "columns")] or list(endpoints)
    doses = _by_label(columns.get("cmt"), amounts != 0, names[places["amt"]]) if "amt" in columns else {}
    covariates = find_all(
        [
            own
            for own in listed(choice.controls)
            if not isinstance(own, str) or not is_among(own, list(doses))
        ],
        names,
        "controls",
    )
    covariates = [at for at in covariates if at != places.get("amt")]
    time = places["time"] if choice.time is None else find(choice.time, names, "time")
    sequence = places.get("id") if choice.sequence is None else find(choice.sequence, names, "sequence")
    moment = [at for at in (time, sequence) if at is not None]
    if choice.columns is None:
        spare = [
            name
            for at, name in enumerate(names)
            if bare(name) not in _KNOWN and at not in covariates + moment
        ]
        warn_left_out(spare, "in NONMEM's layout only DV is read. List covariates in controls=.")

    seen = np.stack([endpoints[name] for name in channels], 1)
    rows = _merged_rows(table.iloc[:, moment], seen, amounts != 0)
    last = np.flatnonzero(np.diff(rows, append=-1))

    def gathered(own: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return pd.Series(np.where(chosen, own, np.nan)).groupby(rows).sum(min_count=1).to_numpy()

    parts = {name: gathered(values, endpoints[name]) for name in channels}
    sides = -numbers("cens")
    censored = {name: f"{name} censored" for name in channels if sides.any()}
    parts |= {own: gathered(sides, endpoints[name]) for name, own in censored.items()}
    measured = len(parts)
    parts |= {name: np.nan_to_num(gathered(amounts, chosen)) for name, chosen in doses.items()}
    parts |= {names[at]: table.iloc[last, at].to_numpy() for at in covariates + moment}
    time = len(parts) - len(moment)
    roles = Roles(
        list(range(measured)),
        list(range(measured, time)),
        time,
        None if sequence is None else time + 1,
        censored,
    )
    return pd.DataFrame(parts, index=table.index[last]), roles
