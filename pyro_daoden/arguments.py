"""Checks of arguments that several layers share."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Callable, Collection, Iterable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def check_count(name: str, value: Any) -> None:
    """Refuse what is not a positive integer."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")


def suggestion(name: str, known: Collection[str]) -> str:
    """A sentence that names the likeliest of `known`, or nothing."""
    close = [other for other in known if other.lower() == name.lower()]
    close = close or difflib.get_close_matches(name, list(known), 1)
    return f"Did you mean {close[0]!r}? " if close else ""


def check_options(
    given: Iterable[str], function: Callable[..., Any], *passed_on_to: Callable[..., Any]
) -> None:
    """Refuse a keyword that is neither of `function`, nor of those that it passes its options on to."""
    known = [
        parameter.name
        for own in (function, *passed_on_to)
        for parameter in inspect.signature(own).parameters.values()
        if parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    ]
    for name in given:
        if name not in known:
            listed = ", ".join(own for own in dict.fromkeys(known) if own != "self")
            called = function.__qualname__.removesuffix(".__init__")
            raise TypeError(
                f"{called} has no option {name!r}. {suggestion(name, known)}It takes {listed}."
            ) from None


def suggesting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function with a fixed list of options answer an unknown one as `check_options` does."""
    if inspect.getfullargspec(inspect.unwrap(function)).varkw is not None:
        return function

    @wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        try:
            return function(*arguments, **options)
        except TypeError:
            check_options(options, function)
            raise

    return call
