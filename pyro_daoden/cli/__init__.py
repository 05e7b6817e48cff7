"""The `pyro-daoden` command: parse, call, print."""

from __future__ import annotations

from collections.abc import Sequence

from . import commands, messages
from .arguments import parser
from .demo import demo

_COMMANDS = {
    "demo": demo,
    "fit": commands.fit,
    "discover": commands.discover,
    "reconstruct": commands.reconstruct,
    "forecast": commands.forecast,
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return the exit status. `--help` and a wrong usage raise `SystemExit`."""
    args = parser().parse_args(argv)
    try:
        with messages.for_terminal():
            _COMMANDS[args.command](args)
    except (ValueError, OSError, FloatingPointError, MemoryError) as error:
        messages.report("error", error)
        return 1
    except KeyboardInterrupt:
        messages.report("error", "Interrupted.")
        return 130
    return 0
