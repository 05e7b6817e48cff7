"""Find the same law whatever the origin of a channel.

A shift gives a simple law many further terms, which nearly cancel, and a wrong law with fewer terms may then win.
So the search is made around the data's own centre too. There, x·y alone would claim that the law's own origin
is just that centre. So each monomial then gets all those that a shift would add to it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..model.ode import parsing
from ..model.record import Record
from .refit import Fitted
from .search import Model, Search
from .terms import Offer, Offering


def centres(record: Record) -> dict[str, float]:
    """A round number amid the values of each channel and control, where that is not zero."""
    data, origins = record.data, {}
    for name, values in zip([*data.names, *data.control_names], np.hstack([record.values, record.inputs]).T):
        if (spread := np.nanstd(values)) > 0:
            origins[name] = round(float(np.nanmean(values)), 1 - math.floor(math.log10(spread)))
    return {name: origin for name, origin in origins.items() if origin}


def centred(offering: Offering, origins: dict[str, float]) -> Offering:
    """The same terms, of the variables less their `origins`."""
    texts = {
        parsing.written(name): f"({parsing.written(name)} {'-' if own > 0 else '+'} {abs(own)!r})"
        for name, own in origins.items()
    }

    def offer(values: dict[str, np.ndarray], equations: Sequence[int]) -> Offer:
        found = offering({name: own - origins.get(name, 0.0) for name, own in values.items()}, equations)
        terms = [
            term._replace(formula=parsing.formula(parsing.renamed(term.formula.text, texts), "a term"))
            for term in found.terms
        ]
        return found._replace(terms=terms, origins=origins)

    return offer


def _refit_closed(search: Search, fitted: Fitted) -> None:
    library, columns = fitted.library, fitted.library.columns
    wanted = {
        (term, columns[own].group)
        for own in fitted.choice
        for term, _ in library.plain_terms[columns[own].term]
    }
    choice = tuple(number for number, own in enumerate(columns) if (own.term, own.group) in wanted)
    known = dict(zip(fitted.choice, fitted.theta))
    theta = np.r_[[known.get(own, 0.0) for own in choice], fitted.theta[len(fitted.choice) :]]
    if (choice, fitted.noise.kind) not in search.models:
        search.refit(choice, theta, fitted.z, fitted.noise.of_kind(fitted.noise.kind))


def closed(models: list[Model], searches: Sequence[Search]) -> list[Model]:
    """The `models` of these `searches`, fitted again with the terms that a shift would add."""
    anew = {search.library: search.anew(0, search.columns) for search in searches}
    for model in models:
        _refit_closed(anew[model.fitted.library], model.fitted)
    return sorted(
        (own for search in anew.values() for own in search.best()), key=lambda own: own.rank, reverse=True
    )
