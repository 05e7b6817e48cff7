"""The states of a search, a first guess of their path, and the library that goes with both."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.ode import parsing
from ..model.record import Record
from .library import Library, States
from .noise import Kind, Noise
from .refit import refit
from .terms import Column, Offer, Offering, Term, in_every_equation, monomials


def channel_states(record: Record) -> States:
    """One for each channel."""
    return States(list(record.data.names), record.scales.scale, {})


def with_hidden(
    record: Record, states: States, state: int, name: str | None = None, upstream: bool = False
) -> States:
    """`states`, and a hidden one that is the rate of this `state`, or lies `upstream` of it."""
    taken, hidden, stem = {*states.names, *record.data.control_names}, len(states.names), "vh"[upstream]
    if name is None:
        name = parsing.unused(stem, taken - {stem}) + str(len(states.fed) + 1) if stem in taken else stem
    scale = np.r_[states.scale, states.scale[state] / record.scales.time]
    inflows = states.upstream | {hidden} if upstream else states.upstream
    return States([*states.names, name], scale, states.fed | {state: hidden}, inflows)


def first_path(record: Record) -> np.ndarray:
    """A first guess of the channels' states: that of a random walk."""
    empty = Library(record, channel_states(record), record.filled(), Offer([], [], {}, {}))
    fitted = refit((), np.zeros(0), empty.path, Noise.first(empty, Kind(record.interpolations[0])), passes=1)
    if fitted is None:
        raise FloatingPointError("The data overflow. Divide them by a power of ten.")
    return fitted.z


def with_rates(record: Record, states: States, path: np.ndarray) -> np.ndarray:
    """`path`, with central differences for the hidden states that it lacks."""
    elapsed = record.dt + np.roll(record.dt, -1)
    for state in list(states.fed)[path.shape[1] - record.values.shape[1] :]:
        change = np.diff(path[:, state], prepend=0.0) * (record.dt > 0)
        path = np.c_[path, (change + np.roll(change, -1)) / np.where(elapsed > 0, elapsed, np.inf)]
    return path


def _linear_offer(values: dict[str, np.ndarray], equations: Sequence[int]) -> Offer:
    terms = monomials(list(values), 0) + monomials(list(values), 1)
    return Offer(terms, in_every_equation(terms, equations), {}, {})


def with_inflow(record: Record, states: States, path: np.ndarray) -> np.ndarray:
    """A guess of the path in which the last state is an inflow, from one in which it is the whole rate.

    It is that of the linear model in which the state that is fed has no other source.
    """
    library, fed = library_for(record, states, _linear_offer, path), list(states.fed)[-1]
    outflow = [(states.names[fed], 1)]
    choice = tuple(
        number
        for number, column in enumerate(library.columns)
        if column.group != fed or library.terms[column.term].powers == outflow
    )
    fitted = refit(choice, np.zeros(len(choice)), path, Noise.first(library, Kind(record.interpolations[0])))
    return path if fitted is None else fitted.z


def _keeps_downstream(states: States, column: Column, term: Term) -> bool:
    """An inflow depends on no other state. Only its overflow joins it where it goes, so that its scale stays fixed."""
    reads = {state for state, name in enumerate(states.names) if name in term.formula.names}
    if column.group in states.upstream:
        return reads <= {column.group}
    return reads.isdisjoint(states.upstream) or term.is_overflow


def library_for(record: Record, states: States, offering: Offering, path: np.ndarray) -> Library:
    """With `path` as the first guess of the states."""
    hidden = np.arange(len(states.names)) >= record.values.shape[1]
    states = states._replace(scale=np.where(hidden & (path.std(0) > 0), path.std(0), states.scale))
    values = dict(zip([*states.names, *record.data.control_names], np.hstack([path, record.inputs]).T))
    offer = offering(values, states.equations)
    columns = [own for own in offer.columns if _keeps_downstream(states, own, offer.terms[own.term])]
    return Library(record, states, path, offer._replace(columns=columns))
