"""Keep a call of the library apart from whatever else the program does in Pyro."""

from __future__ import annotations

import threading
from collections.abc import Callable
from functools import wraps

from pyro import poutine

from .arguments import Arguments, Result, suggesting
from .modes import outside_inference_mode

# Pyro's handlers, its parameter store and torch's random stream belong to the process, not to a thread.
_lock = threading.RLock()


def isolated(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public function: it runs in one thread at a time, and the caller's handlers see none of its sites."""

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        with _lock, poutine.block(), outside_inference_mode():
            return function(*arguments, **options)

    return suggesting(call)
