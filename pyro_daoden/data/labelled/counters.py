"""Recognize the columns that only number or label the rows."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from .cells import loose_numbers
from .names import folded

# What R and pandas call an index that was saved without a name, and read again.
_INDEX = re.compile(r"row[ .]?names?|unnamed: 0(\.\d+)*|\.\.\.1|index level 0")
_LOGGER = re.compile(r"rec(ord)?( ?(no|nr|nbr|num|number|#))?\.?|#|cycle (n[or]\.?|number)")
# These may name a measurement too: a price index, the number of animals.
_DOUBTFUL = re.compile(
    r"(row|line|obs|observation|sample|scan|entry)( ?(id|no|nr|num|number|#))?\.?|index|idx|id|n[or]\.?|level 0"
)


def is_index_name(name: str) -> bool:
    """Whether this is a name that programs give to the rows' labels."""
    return _INDEX.fullmatch(folded(name)) is not None


def is_logger_count(column: pd.Series) -> bool:
    """Whether this is a logger's record number. It may skip, or restart after a loss of power."""
    if not _LOGGER.fullmatch(folded(column.name)):
        return False
    steps = np.diff(loose_numbers(column))
    return bool((steps % 1 == 0).all() and (steps != 0).all() and 2 * (steps == 1).sum() >= len(steps))


def seems_to_count(column: pd.Series, *, leading: bool) -> bool:
    """Whether a column has a counter's name and values. The `leading` one may skip rows that were filtered."""
    if column.name == "X":  # R's name for an index, but also that of many a state
        return leading and len(column) > 2 and counts_rows(column)
    if not _DOUBTFUL.fullmatch(folded(column.name)):
        return False
    steps = np.diff(loose_numbers(column))
    rising = (steps % 1 == 0).all() and (steps > 0).all() and 2 * (steps == 1).sum() >= len(steps)
    return bool(rising and (leading or counts_rows(column)))


def counts_rows(column: pd.Series) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    numbers = loose_numbers(column)
    return bool(numbers[0] in (0, 1) and (np.diff(numbers) == 1).all())


def counts_time(column: pd.Series, labels: pd.Series) -> bool:
    """Whether a column starts again in each sequence, and rises mostly by one step or alike in all of them."""
    numbers = pd.Series(loose_numbers(column))
    groups = numbers.groupby(pd.factorize(labels)[0])
    steps = groups.diff().dropna()
    if numbers.hasnans or not (steps > 0).all() or len(steps) <= groups.ngroups or numbers.is_unique:
        return False
    alike = (numbers.groupby(groups.cumcount()).nunique() == 1).all()
    return bool(alike or 2 * np.isclose(steps, steps.min()).sum() > len(steps))
