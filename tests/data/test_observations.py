import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose, assert_array_equal

from pyro_daoden import Observations

CUBE = np.arange(60.0).reshape(5, 6, 2)


def ragged():
    times = [np.array([0.0, 1, 3, 4, 8]), np.array([2.0, 5])]
    controls = [CUBE[0, :5, :1] + 100, CUBE[1, :2, :1] + 100]
    return Observations([CUBE[0, :5], CUBE[1, :2]], times=times, controls=controls)


@pytest.mark.parametrize("convert", [np.asarray, torch.tensor, np.ndarray.tolist])
def test_one_sequence_or_many(convert):
    assert_array_equal(Observations(convert(CUBE[0])).values, CUBE[:1])
    data = Observations(convert(CUBE), dt=0.5)
    assert (len(data), data.shape, data.names) == (5, (5, 6, 2), ["x1", "x2"])
    assert_array_equal(data.values, CUBE)
    assert_array_equal(data.times[3], np.arange(6) / 2)
    assert data.controls.shape == (5, 6, 0)


def test_short_sequences_are_padded():
    data = ragged()
    assert data.lengths.tolist() == [5, 2]
    assert data.mask[1].all(-1).tolist() == [True, True, False, False, False]
    assert data.times[1].tolist() == [2, 5, 5, 5, 5]


@pytest.mark.parametrize("hidden", [0, -100, np.inf, np.nan])
def test_what_lies_under_the_mask_is_never_read(hidden):
    mask = CUBE % 7 > 0
    data = Observations(np.where(mask, CUBE, hidden), mask=mask)
    assert_array_equal(data.values, np.where(mask, CUBE, np.nan))
    assert_array_equal(data[1:3].mask, mask[1:3])


def test_later_edits_do_not_reach_the_data():
    values = CUBE.copy()
    data = Observations(values)
    values[:] = 0
    assert_array_equal(data.values, CUBE)


def test_a_regular_grid_as_times_equals_dt():
    by_step, by_times = Observations(CUBE, dt=0.1), Observations(CUBE, times=np.arange(6) * 0.1)
    assert_allclose(by_step.times, by_times.times)
    assert by_times.dt == pytest.approx(0.1)


def test_dates_count_in_days_and_come_back():
    dates = np.datetime64("2024-02-28T06:00") + np.arange(6) * np.timedelta64(12, "h")
    data = Observations(CUBE[0], times=dates)
    assert data.dt == 0.5
    assert_array_equal(data.time_coordinates()[0], dates)


@pytest.mark.parametrize("index", [2, -1, slice(1, 4), [3, 0], np.arange(5) % 2 == 0])
def test_selecting_sequences(index):
    part, rows = Observations(CUBE)[index], np.atleast_1d(np.arange(5)[index])
    assert_array_equal(part.values, CUBE[rows])
    assert_array_equal(part.sequence_names, rows)


def test_cutting_time_keeps_times_and_controls_aligned():
    part = ragged()[:, 1:4]
    assert part.lengths.tolist() == [3, 1]
    assert part.times[0].tolist() == [1, 3, 4]
    assert_array_equal(part.controls[0, :, 0], part.values[0, :, 0] + 100)
    with pytest.raises(IndexError, match="without any step"):
        ragged()[:, 3:]


def test_batches_are_one_shuffled_epoch():
    data = Observations(CUBE)

    def epoch(**options):
        return list(data.batches(2, generator=torch.Generator().manual_seed(1), **options))

    order = np.concatenate([batch.sequence_names for batch in epoch()])
    assert sorted(order) == list(range(5)) != order.tolist()
    assert_array_equal(torch.cat([batch.values for batch in epoch()]), CUBE[order])
    assert [batch.total for batch in epoch()] == [5, 5, 5]
    assert [batch.total for batch in epoch(scale=False)] == [2, 2, 1]


def test_windows_drop_no_step():
    pieces = ragged().windows(2)
    assert pieces.lengths.tolist() == [2, 2, 1, 2]
    assert_array_equal(pieces.values[pieces.mask], ragged().values[ragged().mask])
    assert ragged().windows(3, stride=2).times[:, 0].tolist() == [0, 3, 2]


def test_a_memory_mapped_array_stays_on_disk(tmp_path):
    np.save(tmp_path / "x.npy", CUBE)
    mapped = np.load(tmp_path / "x.npy", mmap_mode="r+")
    data = Observations(mapped)
    mapped[4] = -1  # a copy would not see this
    assert (data[4].values == -1).all()
    assert sum(len(batch) for batch in data.batches(2)) == 5


def spoiled(where, value):
    values = CUBE.copy()
    values[where] = value
    return values


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.zeros(4), {}, r"shape \(4,\).*x\[:, None\]"),
        (np.zeros((2, 2, 2, 2)), {}, r"shape \(2, 2, 2, 2\); expected"),
        (np.zeros((0, 2)), {}, "empty"),
        ([np.zeros((3, 2)), np.zeros((3, 1))], {}, "Sequence 1 .* same channels"),
        ([["a", "b"]], {}, "real numbers"),
        (spoiled((1, 2, 0), np.inf), {}, "infinite at sequence 1, step 2, channel 'x1'"),
        (spoiled((..., 1), np.nan), {}, "'x2' is never observed"),
        (CUBE, {"mask": CUBE % 2 == 0}, "'x2' is never observed"),
        (spoiled((3, 0, 1), np.nan), {"mask": CUBE >= 0}, "marks a NaN as observed at sequence 3, step 0"),
        (CUBE, {"mask": np.ones((5, 6, 1))}, "mask has shape"),
        (CUBE, {"mask": CUBE}, "True/False"),
        *[(CUBE, {"dt": dt}, "dt must be one positive") for dt in (0, -1, np.nan, np.inf, "1", [1, 2], True)],
        (CUBE, {"dt": 1, "times": np.arange(6)}, "not both"),
        (CUBE, {"times": [0, 1, 2, 1, 3, 4]}, "must not decrease, but step 3"),
        (CUBE, {"times": np.arange(4)}, "one time per step"),
        (CUBE, {"names": ["a", "a"]}, "2 distinct channel names"),
        (CUBE, {"controls": CUBE[:, :3]}, "controls has shape"),
        (CUBE, {"controls": spoiled((0, 4, 1), np.nan)}, "Control 1 is missing .* step 4"),
        (CUBE, {"controls": ["u"]}, "names columns"),
    ],
)
def test_errors_name_the_cause(values, options, message):
    with pytest.raises(ValueError, match=message):
        Observations(values, **options)


def test_an_unobserved_channel_can_be_allowed():
    assert not Observations(spoiled((..., 1), np.nan), allow_unobserved=True).mask[..., 1].any()
