"""Tell the user what was done on a guess."""

import warnings

from ...callers import user_level
from .names import shortlist


def notify(text: str) -> None:
    """Warn at the user's own line."""
    warnings.warn(text, stacklevel=user_level())


def warn_left_out(names: list[str], reason: str) -> None:
    """Say which columns were left out, if any were."""
    if names:
        notify(f"Left out {shortlist(names)}: {reason}")
