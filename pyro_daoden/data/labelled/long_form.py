"""Pivot a table in long form, where one column names the channel and another holds its value."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from .cells import MISSING, Notation, decimal_mark, first, is_number, plain, to_numbers
from .names import Choice, bare, find_all, is_among, listed, shortlist
from .roles import Roles, assign_roles
from .sequences import SEQUENCE_OPTION, check_order, group_rows
from .times import to_times

_KEY = re.compile(
    r"(variable|var|channel|parameter|param|species|taxon|analyte|compound|quantity|measure|metric|indicator"
    r"|observable|signal|compartment)s?( ?(name|id|code))?"
)
# These may label sequences too, unless the values' column has no name of its own.
_WEAK_KEY = re.compile(r"name|key|series|sensor|tag|type|item|element|component|measurement|field|feature")
_VALUE = re.compile(r"values?|val|obs value|result|reading|measurement|wert|valor|valeur")
_UNIT = re.compile(r"units?")


def pivot_long(
    table: pd.DataFrame, choice: Choice, notation: Notation, *, indexed: bool
) -> tuple[pd.DataFrame, Roles] | None:
    """A row per time and a column per label, if the table is in long form."""
    names = list(table.columns)
    # What the caller lists is a column's name or, failing that, a label.
    columns = [name for name in listed(choice.columns) if is_among(name, names)]
    controls = [name for name in listed(choice.controls) if is_among(name, names)]
    labels = [name for name in listed(choice.columns) if name not in columns]
    wanted = labels + [name for name in listed(choice.controls) if name not in controls]
    taken = find_all(choice.time, names, "time") + find_all(choice.sequence, names, "sequence")
    taken += find_all(columns, names, "columns") + find_all(controls, names, "controls")
    key = _key_column(table, [at for at in range(len(names)) if at not in taken], wanted, bool(columns))
    if key is None:
        return None
    outer = replace(choice, columns=[*columns, key] if columns else None, controls=controls)
    table, roles = assign_roles(table, outer, notation, indexed=indexed)
    if roles.time is None or key not in roles.channels:
        return None
    # A numeric label, or a column of values that the caller chose, must prove itself by rows that share a time.
    if not wanted and (columns or not is_text(table.iloc[:, key])) and not _shares_times(table, roles, key):
        return None
    value = _value_column(table, roles, key, chosen=bool(labels))
    pivoted, channels = _pivot(table, roles, key, value, notation)
    # Positions count the file's columns, so they cannot be looked up again.
    inputs = [names[name] if isinstance(name, int) else name for name in listed(choice.controls)]
    known = find_all(inputs, channels, "controls")
    chosen = find_all(labels, channels, "columns") or [at for at in range(len(channels)) if at not in known]
    if not chosen or set(chosen) & set(known):
        raise ValueError(f"Choose channels that are no controls with columns=, among {shortlist(channels)}.")
    return pivoted, Roles(chosen, known, len(channels), None if roles.sequence is None else len(channels) + 1)


def is_text(column: pd.Series) -> bool:
    """Whether most of a column's first cells are words."""
    cells = [plain(cell) for cell in column.iloc[:100].unique()]
    words = [cell for cell in cells if cell.lower() not in MISSING | {"true", "false"}]
    return 2 * sum(map(is_number, words)) < len(words)


def _key_column(table: pd.DataFrame, free: list[int], wanted: list[str], value_chosen: bool) -> int | None:
    """The column that says which channel a row measures."""
    names = [bare(name) for name in table.columns]
    plain_value = any(_VALUE.fullmatch(name) for name in names)
    keys = [at for at in free if _KEY.fullmatch(names[at])]
    keys = [at for at in keys if is_text(table.iloc[:, at]) or (plain_value and names[at] != "species")]
    if wanted:
        texts = [at for at in free if at in keys or is_text(table.iloc[:, at])]
        holders = [at for at in texts if is_among(wanted[0], list(table.iloc[:, at].unique()))]
        keys = holders or keys
    elif plain_value and not value_chosen:
        keys += [at for at in free if _WEAK_KEY.fullmatch(names[at]) and is_text(table.iloc[:, at])]
    return keys[0] if keys else None


def _shares_times(table: pd.DataFrame, roles: Roles, key: int) -> bool:
    """Whether different labels meet at one time, and each label at several times."""
    moment = [at for at in (roles.time, roles.sequence) if at is not None]
    pairs = len(table.iloc[:, [*moment, key]].drop_duplicates())
    labels = table.iloc[:, key]
    recurring = is_text(labels) or 2 * labels.nunique() <= len(labels)
    return recurring and pairs > len(table.iloc[:, moment].drop_duplicates())


def _value_column(table: pd.DataFrame, roles: Roles, key: int, *, chosen: bool) -> int:
    """The column of the measurements. Others may be left out only if the caller has `chosen` the channels."""
    names = list(table.columns)
    others = [at for at in roles.channels if at != key]
    for at in [at for at in others if _UNIT.fullmatch(bare(names[at]))]:
        mixed = table.iloc[:, key].duplicated() & ~table.iloc[:, [key, at]].duplicated()
        if mixed.any():
            raise ValueError(
                f"{first(table.iloc[:, at], mixed)} is a second unit for its channel. Convert the values to one."
            )
        others.remove(at)
    if chosen:
        numeric = [at for at in others if not is_text(table.iloc[:, at])]
        others = [at for at in numeric if _VALUE.fullmatch(bare(names[at]))] or numeric or others
    if not others:
        raise ValueError(
            f"The column {names[key]!r} names the channels, but none holds their values. Add one."
        )
    if len(others) > 1:
        by_name = _KEY.fullmatch(bare(names[key])) is not None
        remedy = "name the column of values" if by_name or chosen else "list the channels' labels"
        raise ValueError(
            f"The column {names[key]!r} names the channels, so one other must hold their values, but there are "
            f"{len(others)}: {shortlist([names[at] for at in others])}. If one tells sequences apart, say so "
            f"{SEQUENCE_OPTION}. Otherwise {remedy} in columns=."
        )
    return others[0]


def _pivot(
    table: pd.DataFrame, roles: Roles, key: int, value: int, notation: Notation
) -> tuple[pd.DataFrame, list[str]]:
    """The channels and controls, the time and the sequence side by side, and the names of the former."""
    assert roles.time is not None
    used = (table.iloc[:, at] for at in (roles.time, value, *roles.controls))
    notation = replace(notation, decimal=decimal_mark(used, notation))
    clock = table.iloc[:, roles.time]
    times = to_times(clock, notation)
    cells = pd.DataFrame({"sequence": 0, "time": times, "channel": 0, "row": np.arange(len(table))})
    groups, labels = group_rows(table.iloc[:, key], "channel")
    for number, rows in enumerate(groups):
        cells.loc[rows, "channel"] = number
    if roles.sequence is not None:
        group_rows(table.iloc[:, roles.sequence], "sequence")  # refuses a row without a label
        cells["sequence"] = pd.factorize(table.iloc[:, roles.sequence])[0]
    cells["value"] = to_numbers(table.iloc[:, value], notation)
    cells["replicate"] = cells.groupby(["sequence", "time", "channel"]).cumcount()
    if cells["replicate"].any():
        # Sorting would pass off sequences that lack a label as replicates.
        for rows in cells.groupby(["sequence", "channel"]).indices.values():
            check_order(times[rows], clock, rows)

    moment = ["sequence", "time", "replicate"]
    wide = cells.pivot(index=moment, columns="channel", values="value").sort_index()
    leading = cells.groupby(moment)["row"].min().to_numpy()
    parts = [wide[number].to_numpy() for number in range(len(labels))]
    for at in roles.controls:
        cells["control"] = to_numbers(table.iloc[:, at], notation)
        differs = cells.groupby(moment)["control"].transform("nunique") > 1
        if differs.any():
            raise ValueError(
                f"{first(table.iloc[:, at], differs)} differs from another row at its time. "
                "Give a control one value per time."
            )
        parts.append(cells.groupby(moment)["control"].first().to_numpy())
    channels = [str(label).strip() for label in labels] + [table.columns[at] for at in roles.controls]
    parts.append(times[leading])
    header = [*channels, clock.name]
    if roles.sequence is not None:
        parts.append(table.iloc[leading, roles.sequence].to_numpy())
        header.append(table.columns[roles.sequence])
    return pd.DataFrame(dict(enumerate(parts)), index=table.index[leading]).set_axis(header, axis=1), channels
