import threading

import exact
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import pyro_daoden as dd
from pyro_daoden.kernels import threads


@pytest.fixture
def three_threads(monkeypatch):
    """Share even the smallest job. Returns the number of threads of each job so far."""
    counts, run = [], threads.run

    def start():
        monkeypatch.setattr(threads, "LEAST_WORK", 1)
        monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
        monkeypatch.setattr(
            threads, "run", lambda task, ranges: counts.append(len(ranges)) or run(task, ranges)
        )
        return counts

    return start


@given(st.integers(0, 200), st.integers(1, 20), st.integers(1, 8), st.floats(0, 1e10))
def test_shares_cover_the_rows_once_and_obey_torch(count, multiple, allowed, work):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: allowed)
        ranges = threads.shares(count, work, multiple)
    assert [row for start, stop in ranges for row in range(start, stop)] == list(range(count))
    assert len(ranges) <= min(allowed, max(1, work / threads.LEAST_WORK))
    assert all(start % multiple == 0 for start, _ in ranges)


def test_an_error_in_another_thread_reaches_the_caller():
    def task(start, stop):
        if threading.current_thread() is not threading.main_thread():
            raise FloatingPointError(f"rows {start} to {stop}")

    with pytest.raises(FloatingPointError, match="rows 1 to 2"):
        threads.run(task, [(0, 1), (1, 2)])


@pytest.mark.parametrize("objective", [dd.IWAE(5), dd.FIVO(5, threshold=1)], ids=type)
@pytest.mark.parametrize("field", ["bilinear", "conv"])
def test_threads_change_no_gradient(three_threads, field, objective):
    data = dd.Observations([row[: 3 + k % 5] for k, row in enumerate(exact.waves(35, 7, 5))])
    pair = exact.build(data, field=field, dtype=torch.float32)
    alone = exact.loss_and_gradient(objective, *pair, data, n_step=2)
    counts = three_threads()
    shared = exact.loss_and_gradient(objective, *pair, data, n_step=2)
    assert max(counts) == 3 and (min(counts) > 1 or isinstance(objective, dd.FIVO))
    assert shared[0] == alone[0]
    assert (shared[1] - alone[1]).norm() < 1e-5 * alone[1].norm()


def test_threads_change_no_refinement(three_threads):
    data = dd.Observations([row[: 6 + k % 5] for k, row in enumerate(exact.waves(12, 10))])
    options = {"steps": 3, "degree": 1, "dtype": torch.float64, "refine": True, "progress": False}
    alone = dd.fit(data, **options)
    counts = three_threads()
    assert_close(dd.fit(data, **options).model.state_dict(), alone.model.state_dict(), atol=1e-5, rtol=1e-5)
    assert len(counts) > 100 and max(counts) == 3
