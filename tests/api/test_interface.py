"""The public interface may grow, but not shrink or change.

`interface.txt` has a line per name and per parameter. Rewrite it with `python tests/api/test_interface.py`.
"""

import inspect
import re
from functools import cached_property
from pathlib import Path

import pyro_daoden as dd
from pyro_daoden.model import defaults
from pyro_daoden.results.equations import Equations

PINNED = Path(__file__).with_name("interface.txt")


def signature(name, function):
    """The required parameters share a line, so that a new one counts as a change."""
    listed = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    needed = [
        p.name for p in listed if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
    ]
    yield f"{name}({', '.join(needed)})"
    for place, p in enumerate(listed):
        if p.kind is p.VAR_KEYWORD:
            yield f"{name}: takes further keywords"
        elif p.default is not p.empty:
            yield f"{name}: {p.name}={p.default!r}"
        if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD):
            yield f"{name}: {p.name} at position {place}"


def describe(name, value):
    if inspect.ismodule(value):
        for member in value.__all__:
            yield from describe(f"{name}.{member}", getattr(value, member))
    elif inspect.isclass(value) and not issubclass(value, Warning):
        yield from signature(name, value)
        ours = [base for base in value.__mro__ if base.__module__.startswith("pyro_daoden")]
        for member in {member for base in ours for member in vars(base)} - INTERNAL:
            found = inspect.getattr_static(value, member)
            if member.startswith("_") or f"{value.__name__}.{member}" in INTERNAL:
                continue
            if isinstance(found, property | cached_property) or member in getattr(value, "_fields", ()):
                yield f"{name}.{member}"
            elif inspect.isroutine(found):
                yield from signature(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield from signature(name, value)
    else:
        yield name


# Methods through which the package's own layers talk to each other.
INTERNAL = {
    *("add_module", "adopt", "declare", "name_children", "name_for_guide", "part", "take_name", "take_names"),
    *("autoguide", "build_autoguide", "central", "copy", "guides", "parameter_values", "posteriors"),
    *("channelwise", "constant_network", "linear", "noise_factors", "noise_tape", "tape"),
    *(
        "bind",
        "flatten",
        "inputs",
        "layers",
        "over",
        "prepare",
        "run",
        "stretch",
        "systems",
        "traces",
        "unit",
    ),
    *("withdraw", "Transition.noise_std", "make_room", "settle", "whiten", "network_slopes", "mixture"),
    *("central_values", "follow_noise", "guides_priors", "indices", "total"),
    *("found_values", "log_marginal", "particles"),
    *("connect", "extra_repr", "name_of", "tape_with", "timed", "ODE.values", "bends", "site_of"),
}
INTERNAL_OPTION = re.compile(r": (path|plain_states|plain_networks)\b")


def interface():
    return {
        *describe("dd", dd),
        *(line for line in describe("Equations", Equations) if line.startswith("Equations.")),
        *(line for line in signature("for_data options", defaults.build) if not INTERNAL_OPTION.search(line)),
    }


def test_nothing_pinned_is_removed_or_changed():
    pinned = set(PINNED.read_text().splitlines())
    assert len(pinned) > 100 and sorted(pinned - interface()) == []


def test_only_compatible_changes_pass():
    def lines(function):
        return set(signature("f", function))

    old = lines(lambda a, b=1, *, c=2: 0)
    assert old <= lines(lambda a, b=1, d=0, *, e=0, c=2: 0)
    for changed in (
        lambda a, b=1: 0,
        lambda a, b=2, *, c=2: 0,
        lambda a, *, b=1, c=2: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert not old <= lines(changed)


if __name__ == "__main__":
    PINNED.write_text("\n".join(sorted(interface())) + "\n")
