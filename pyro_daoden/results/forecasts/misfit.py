"""Find out whether a model's one-step errors are correlated, and what follows from that.

Such errors add up over a forecast, where the model's white noise would partly cancel. So its intervals are too narrow,
and more so at long range. A backtest on the training data tells by how much.
"""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import torch
from pyro import poutine

from ...callers import user_level
from ...inference import identity
from ...scores import BY_CHANCE, CORRELATED
from ...seeding import seeded
from ..checks import calibration, filtering
from ..posterior import Posterior
from ..predictive import completed
from .trial import trial
from .widening import Scale, Widening

_STEPS, _LONGEST = 2_000, 200  # of the data that are filtered, and of each piece


@contextmanager
def _aside() -> Iterator[None]:
    """The user asked for something else, whose random numbers and warnings must not be mixed with these."""
    with (
        seeded(0),
        poutine.block(),
        torch.no_grad(),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        yield


@dataclass(eq=False)
class Misfit:
    """Of a `posterior` on its training data, while its parameters have this `digest`. Each part is found when asked."""

    posterior: Posterior = field(repr=False)
    digest: str

    @cached_property
    def correlation(self) -> float:
        """The strongest autocorrelation of a channel's one-step errors, or 0 if none is both strong and certain."""
        if self.posterior.data is None:
            return 0.0
        part = filtering.pieces(self.posterior, self.posterior.data, _STEPS, _LONGEST)
        part = completed(self.posterior, part)
        with _aside():
            ranks = (
                filtering.one_step(self.posterior, self.posterior.sample(part, 2))
                .ranks.cpu()
                .double()
                .numpy()
            )
        found = list(calibration.whiteness(ranks))
        certain = (abs(own.value) for own in found if own.p < BY_CHANCE / len(found))
        return max((value for value in certain if value > CORRELATED), default=0.0)

    @cached_property
    def widening(self) -> Widening | None:
        """None unless the errors are correlated, and some intervals too narrow."""
        posterior = self.posterior
        if posterior.data is None or not self.correlation:
            return None
        with _aside():
            found, bound = trial(posterior, completed(posterior, posterior.data)), posterior.bound
            support = bound.emit(bound.loc, None).support
        if found is None or found.rolled.values.isnan().all():
            return None
        widening = Widening.learned(found.rolled, Scale(support))
        return widening if widening.factors.max() > 1 else None

    def warn(self) -> str:
        """If the error bars are too narrow. Returns the warning, or an empty text."""
        if not self.correlation:
            return ""
        text = (
            "The error bars are too narrow to cover what the model misses. Its one-step errors are correlated "
            f"({self.correlation:.2f}), so its estimates may be biased. summary() names the likely cause."
        )
        warnings.warn(text, stacklevel=user_level())
        return textwrap.fill(text, 100, subsequent_indent="    ")


def misfit_of(posterior: Posterior) -> Misfit:
    """It is kept until the parameters change."""
    tensors = [*posterior.model.state_dict().values(), *posterior.guide.state_dict().values()]
    digest = identity.digest(tensors)
    if posterior.misfit is None or posterior.misfit.digest != digest:
        posterior.misfit = Misfit(posterior, digest)
    return posterior.misfit
