"""Empty rows at the ends of sequences are left out."""

import numpy as np
import pytest

import pyro_daoden as dd
from pyro_daoden.data import trimming


@pytest.mark.parametrize("entries", [1, 6, 40, 1000])
@pytest.mark.parametrize("leading, times", [(False, [range(6), range(3)]), (True, [range(2, 6), range(3)])])
def test_the_rows_that_stay_do_not_depend_on_the_blocks_that_are_read(monkeypatch, entries, leading, times):
    monkeypatch.setattr("pyro_daoden.data.arrays.SCAN_ENTRIES", entries)
    gappy, empty, whole = np.full((9, 2), np.nan), np.full((4, 2), np.nan), np.ones((3, 2))
    gappy[2, 0] = gappy[5, 1] = 1.0
    kept = trimming.trimmed(dd.Observations([gappy, empty, whole], dt=1), leading=leading)
    assert kept.sequence_names.tolist() == [0, 2]
    for row, own in enumerate(times):
        assert kept[row].times[0].tolist() == list(own)
