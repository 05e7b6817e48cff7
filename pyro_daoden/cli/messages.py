"""The library's messages, reworded for someone at a shell."""

from __future__ import annotations

import contextlib
import io
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from typing import Any

_KEYWORDS = (
    "columns|controls|time|dt|sequence|missing|decimal|dayfirst|encoding|sheet"
    "|field|degree|state_dim|emission|obs_std|method|objective|sparse|checkpoint|interpolation|positive|process_noise"
    "|posterior|terms"
)
_QUOTED = r"""'[^']*'|"[^"]*\""""
# Quoted text comes first and is kept, because it is the user's own: a column may be named 'time=0'.
_PYTHON = re.compile(
    rf"(?<![\w=])(?:{_QUOTED})"
    rf"|(?<![\w/.-])(?P<key>{_KEYWORDS})=(?P<value>{_QUOTED}|-?\w+(?:\.\d+)?(?:e[+-]\d+)?)?"
    r"|(?<![\w/.-])(?P<word>obs_std|state_dim)\b(?!\.\w)"
)
_PHRASES = {
    " in read, the index of a DataFrame": "",
    " in read, a column 'sequence' in a DataFrame": "",
    "read also takes": "or name it with",
    "= to read": "=",
    "False to read": "False",
    "',' to read": "','",
    "or pass dt": "or pass dt=",
    "Omit dt": "Omit dt=",
    "Pass time for a time column, or dt": "Pass time= for a time column, or dt=",
    "For uneven steps pass times=": "For uneven steps pass time=",
    "Fits go to load(), checkpoints to fit(checkpoint=)": "A fit comes from --out, and --checkpoint resumes",
}


def _flag(match: re.Match[str]) -> str:
    name, value = match["key"] or match["word"], match["value"]
    if name is None:
        return match[0]
    flag = "--" + "no-" * (value == "False") + name.replace("_", "-")
    if value in (None, "True", "False"):
        return flag
    value = shlex.quote(value.strip("'\""))
    # A value that starts with a dash would pass for a flag, and a lone mark for punctuation.
    return (
        f"{flag}={value}" if value[0] == "-" else f"{flag} {value!r}" if value in ".," else f"{flag} {value}"
    )


def with_flags(text: str) -> str:
    """`text` with flags in place of Python keywords."""
    for python, shell in _PHRASES.items():
        text = text.replace(python, shell)
    return _PYTHON.sub(_flag, text)


def report(kind: str, problem: object) -> None:
    """One line on stderr."""
    if isinstance(problem, OSError) and problem.filename and problem.strerror:
        text = f"{problem.filename}: {problem.strerror}."
    else:
        text = with_flags(str(problem) or type(problem).__name__)
    print(f"pyro-daoden: {kind}: {' '.join(text.split())}", file=sys.stderr)


@contextlib.contextmanager
def for_terminal() -> Iterator[None]:
    """Show each warning once, as one line, and let no symbol break a terminal that lacks it."""
    shown: set[str] = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            report("warning", message)

    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
