"""Refuse a request that cannot fit in memory, before any of it is allocated."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

_GROUPS = "/proc/self/cgroup"
_VERSION_1 = PurePosixPath("/sys/fs/cgroup/memory"), "memory.limit_in_bytes"
_VERSION_2 = PurePosixPath("/sys/fs/cgroup"), "memory.max"
_ANY_MACHINE = 10**8  # bytes; for less than this, asking the system would cost more than the work


def _limit_files() -> Iterator[PurePosixPath]:
    """Those of this process's control group and of all above it, each of which binds it."""
    try:
        groups = [line.split(":", 2)[1:] for line in Path(_GROUPS).read_text().splitlines()]
    except OSError:  # no Linux
        return
    for controllers, group in groups:
        if not controllers or "memory" in controllers.split(","):
            root, name = _VERSION_1 if controllers else _VERSION_2
            own = PurePosixPath(group.lstrip("/"))
            yield from (root / folder / name for folder in (own, *own.parents))


def capacity() -> int:
    """In bytes: the machine's memory and swap, or else the limit of the container or job that this runs in."""
    limits = [psutil.virtual_memory().total + psutil.swap_memory().total]
    for path in _limit_files():
        with suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_memory(request: str, size: float, remedy: str) -> None:
    """`size` is the least that the `request` needs, in bytes."""
    if size > _ANY_MACHINE and size > (limit := capacity()):
        raise ValueError(
            f"{request} would need at least {size / 1e9:,.1f} GB of memory, and there are {limit / 1e9:,.1f} GB. "
            + remedy
        )
