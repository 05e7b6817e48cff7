"""The CRPS and the test of whiteness, against their definitions."""

import numpy as np
import pytest
from scipy.signal import lfilter

from pyro_daoden.scores import Whiteness, crps


def test_the_crps_is_that_of_all_pairs_of_the_draws_that_are_left():
    errors = np.random.default_rng(0).normal(size=(9, 3))
    errors[:4, 1], errors[:, 2] = np.nan, np.nan
    for column, found in zip((errors[:, 0], errors[4:, 1]), crps(errors)):
        pairs = np.abs(column - column[:, None]).sum() / (len(column) * (len(column) - 1))
        assert found == pytest.approx(np.abs(column).mean() - pairs / 2)
    assert crps(errors)[2] == np.inf


def test_independent_errors_give_uniform_chances_and_persistent_ones_are_found():
    white, sequence = np.random.default_rng(0).normal(size=(400, 300)), np.arange(300) // 100
    chances = np.array([Whiteness.of(own, sequence).p for own in white])
    assert 0.05 < (chances < 0.1).mean() < 0.15
    found = Whiteness.of(lfilter([1], [1, -0.5], white[0]), sequence)
    assert found.persistent and found.strongest == pytest.approx(0.5, abs=0.12)
    assert not Whiteness.of(np.diff(white[0], prepend=0), sequence).persistent


def test_no_pair_spans_two_sequences():
    assert Whiteness.of(np.arange(50.0), np.arange(50)).p == 1
