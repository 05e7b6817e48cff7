"""Share a kernel's independent rows among as many threads as torch may use."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
#: Multiplications, a millisecond or two, below which a thread costs more than it gains.
LEAST_WORK = 50_000_000


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (loads the BLAS that the kernels call)

    return ThreadpoolController()


def blas_threads(count: int) -> AbstractContextManager[Any]:
    """A context in which NumPy's and the kernels' matrix products take so many."""
    return _pools().limit(limits=count, user_api="blas")


def shares(count: int, work: float, multiple: int = 1) -> list[tuple[int, int]]:
    """`(start, stop)` of each thread among `count` rows that take `work` in all; starts are multiples."""
    blocks = -(-count // multiple)
    threads = max(1, min(torch.get_num_threads(), blocks, int(work / LEAST_WORK)))
    return list(itertools.pairwise(min(count, blocks * k // threads * multiple) for k in range(threads + 1)))


def run(task: Callable[[int, int], Result], ranges: list[tuple[int, int]]) -> list[Result]:
    """Call `task` on each range, the first in this thread."""
    if len(ranges) == 1:
        return [task(*ranges[0])]
    # A pool that outlived the call would hang in a forked process.
    with ThreadPoolExecutor(len(ranges) - 1) as pool:
        others = [pool.submit(task, *each) for each in ranges[1:]]
        return [task(*ranges[0]), *(other.result() for other in others)]


def total(
    task: Callable[[int, int], Sequence[np.ndarray]], ranges: list[tuple[int, int]]
) -> list[np.ndarray]:
    """`run`, and add up each of the arrays that the calls return."""
    return [sum(others, first) for first, *others in zip(*run(task, ranges))]
