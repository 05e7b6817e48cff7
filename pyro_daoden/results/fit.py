"""A trained model and guide, and all that can be asked of them."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar, cast

import pandas as pd
import xarray as xr

from ..arguments import check_count
from ..data import set_aside
from ..data.observations import Observations
from ..guides.base import Unserved
from ..guides.laplace import LaplaceGuide, smoother_for
from ..guides.own import OwnGuide, as_guide
from ..inference import stages
from ..inference.posterior.procedure import check_choice
from ..isolation import isolated
from ..memory import check_memory
from ..objectives import evidence
from ..seeding import seeded
from ..state_space import StateSpaceModel
from . import export, notebook, parameters, predictive, simulation, storage
from .candidates import Candidate
from .checks.report import Summary
from .checks.summary import summary
from .equations import Equations, equations
from .filtering import filtered
from .forecasts.backtest import backtest
from .forecasts.forecast import forecast
from .forecasts.misfit import misfit_of
from .ownership import protect, release
from .posterior import Posterior, stand_in, weighting
from .reconstruction import reconstruct
from .screening import screened
from .what_if import refuse_interventions

Function = TypeVar("Function", bound=Callable[..., Any])


def of_a_fit(function: Function) -> Function:
    """For a public function whose first argument is a `Fit`: it is `isolated`, and ignores no intervention."""

    @wraps(function)
    def call(fit: Fit, *arguments: Any, **options: Any) -> Any:
        refuse_interventions(fit.model, options.get("params"))
        return function(fit, *arguments, **options)

    return cast(Function, isolated(call))


class Fit:
    """A model with its guide. `fit` returns one; after your own loop, make one yourself.

    Args:
        model: the trained model.
        guide: its trained guide: one of the library's, or any callable of the data that samples `z`.
        objective: what trained them. Under IWAE and FIVO a guide is only a proposal, so draws are weighted
            and resampled.
        data: the training data, which `refine` and the error bars of `equations` need, and `summary` defaults to.

    Attributes:
        history: per training step, the loss and its terms per observed value.
        notes: what `fit` decided, in words.
    """

    @isolated
    def __init__(
        self, model: StateSpaceModel, guide: Any, *, objective: Any = None, data: Any = None
    ) -> None:
        if not isinstance(model, StateSpaceModel):
            raise TypeError(
                f"Fit takes a StateSpaceModel, not a {type(model).__name__}. Of a larger model, pass the one inside it."
            )
        data = None if data is None else model.observations(data)
        self._posterior = Posterior(model, as_guide(guide, model, data), weighting(objective), None, data)
        self._given_guide = guide
        self.history, self.notes = pd.DataFrame(), list[str]()
        protect(model)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        protect(self.model)

    @property
    def model(self) -> StateSpaceModel:
        """The Pyro model."""
        return self._posterior.model

    @property
    def guide(self) -> Any:
        """The Pyro guide; after refinement, a `LaplaceGuide` whose `start` is the trained one."""
        return self._given_guide

    @property
    def data(self) -> Observations | None:
        """The training data, if known; of a very large set, an evenly spread sample."""
        return self._posterior.data

    @property
    def set_aside(self) -> pd.DataFrame:
        """The training readings that were taken for outliers: their `sequence`, `time`, `channel` and `value`."""
        return set_aside.table(self.model.set_aside, self.data, self.model.units.channel_names)

    @property
    @isolated
    def refined(self) -> bool:
        """Whether refinement ran and was kept, and the field has not been changed since."""
        return self._posterior.is_refined and isinstance(self._posterior.guide, LaplaceGuide)

    @property
    @isolated
    def candidates(self) -> list[Candidate]:
        """The best models that `discover` found: this one, and then the runners-up. Empty for any other fit."""
        models = replace(self._posterior, runners_up=()), *self._posterior.runners_up
        return [
            Candidate(own.verdict.probability, assemble(own, self.history, own.verdict.remarks))
            for own in models
            if own.verdict is not None
        ]

    def _head(self) -> str:
        guide = self._posterior.guide
        kind = "guide of your own" if isinstance(guide, OwnGuide) else type(guide).__name__
        return f"Fit of {self.model.units.shown} states, with a {kind}."

    def __repr__(self) -> str:
        return "\n".join([self._head(), *self.notes])

    @isolated
    def _repr_html_(self) -> str:
        return notebook.report(self._posterior, self._head(), self.notes)

    @of_a_fit
    def refine(self, *, progress: bool = False, posterior: str | None = None) -> Fit:
        """A new fit, at the maximum of the marginal likelihood of `data` and with a `posterior` as in `fit`.

        This fit, its model and its guide stay as they are. Where refinement is out of reach, the result is an
        unrefined copy, and a warning says why.
        """
        check_choice(posterior)
        if self.data is None:
            raise ValueError(
                "refine needs the training data. Make the fit with Fit(model, guide, data=data)."
            )
        guide, coefficients, notes, *_ = stages.refine(
            self._posterior.guide.copy(),
            self.data,
            force=True,
            seed=0,
            progress=progress,
            posterior=posterior,
        )
        for module in (guide.model, *guide.guides()):
            module.withdraw()
        if coefficients is None and self._posterior.is_refined:
            coefficients = self._posterior.refinement
        verdict = self._posterior.verdict and self._posterior.verdict._replace(lines=None)
        found = replace(
            self._posterior, model=guide.model, guide=guide, refinement=coefficients, verdict=verdict
        )
        return assemble(found, self.history.copy(), self.notes + notes)

    @of_a_fit
    def simulate(
        self,
        z0: Any,
        steps: int,
        *,
        stochastic: bool = False,
        controls: Any = None,
        t0: float = 0.0,
        params: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """States `(sequence, time, state)` at steps 1..`steps` from `z0` `(sequence, state)`.

        `stochastic` adds the process noise. `t0` is the time at `z0`. Row k of `controls` is their value at the
        start of step k + 1; if the fit interpolates them, add a row for the end. A rollout that diverges is NaN
        from there on, with a `DivergenceWarning`. `PerSequence` parameters have their population values.
        `params` changes parameters, as in `forecast`.
        """
        return simulation.simulate(self._posterior, z0, steps, stochastic, controls, t0, params=params)

    @of_a_fit
    def lyapunov(
        self, z0: Any, *, steps: int = 20_000, count: int | None = None, controls: Any = None
    ) -> xr.DataArray:
        """The largest `count` Lyapunov exponents `(sequence, exponent)` along noise-free runs from `z0`."""
        return simulation.lyapunov(self._posterior, z0, steps, count, controls)

    @of_a_fit
    def reconstruct(self, data: Any, *, num_samples: int = 100, between: int = 0) -> xr.DataArray:
        """Equally weighted posterior draws `(draw, sequence, time, state)`; NaN beyond a sequence's end.

        `between` adds so many times to each interval, for smooth pictures. There the draws follow the field from one
        sample to the next, without process noise of their own.
        """
        return reconstruct(self._posterior, data, num_samples, between)

    @of_a_fit
    def filter(self, data: Any, *, start: xr.Dataset | None = None) -> xr.Dataset:
        """What the readings up to each time say, by an extended Kalman filter at the fit's central parameters.

        The result has `mean` and `sd` by state, the latter with the uncertainty of a refined field. By channel it has
        `innovation`, a reading less its prediction, and `innovation_sd`. `log_likelihood` is that of each time's
        readings, given the earlier ones.

        `start` is an earlier result, to go on from with the rows that are new. That costs the same however long the
        past is, since its variables `last_...` hold all that is needed.
        """
        return filtered(self._posterior, data, start)

    @of_a_fit
    def forecast(
        self,
        data: Any,
        steps: int,
        *,
        num_samples: int = 100,
        controls: Any = None,
        times: Any = None,
        widen: bool = True,
        params: Mapping[str, Any] | None = None,
    ) -> xr.DataArray:
        """Future observations `(draw, sequence, time, channel)`, from each sequence's own end.

        `times` holds the `steps` future times; by default the data's step or calendar continues. `controls`
        has one row per future time, and is held or interpolated as in the data. A draw that diverges
        is NaN from there on, with a `DivergenceWarning`.

        If the model's one-step errors on its training data are correlated, its intervals are too narrow. The draws
        are then stretched by what a backtest on those data calls for, unless `widen` is False.

        `params` asks what would happen under other parameters. It maps a name of `parameters()`, or a constant of
        an `ODE`, to a value or to a function of each draw's value: `{"beta": lambda beta: beta / 2}`. The present
        state is inferred under the fitted parameters, and the change holds from the end of the data on.
        """
        return forecast(self._posterior, data, steps, num_samples, controls, times, widen, params)

    @of_a_fit
    def backtest(
        self,
        data: Any,
        horizons: int | Sequence[int],
        *,
        start: int | None = None,
        stride: int | None = None,
        num_samples: int = 100,
        widen: bool = True,
        progress: bool = True,
    ) -> pd.DataFrame:
        """RMSE, CRPS and 90 % coverage of forecasts from rolling origins, by horizon and channel.

        The RMSE of three baselines stands beside them: persistence, the mean and an autoregression.
        The first origin knows `start` steps of each sequence, by default half. Origins lie `stride` apart,
        by default so that there are about 200, or fewer beyond a horizon of 2,000. Parameters are not refitted:
        use data that the fit never saw.
        `widen` is that of `forecast`. With `progress`, a backtest that takes over two seconds shows a bar.
        """
        return backtest(self._posterior, data, horizons, start, stride, num_samples, widen, progress)

    @of_a_fit
    def replicate(self, data: Any, *, num_samples: int = 100, free_running: bool = False) -> xr.DataArray:
        """Data sets `(draw, sequence, time, channel)` that the model could have given, with the same gaps.

        They scatter around the smoothed states or, if `free_running`, keep only the first of those.
        """
        return predictive.replicate(self._posterior, data, num_samples, free_running)

    @of_a_fit
    def summary(self, data: Any = None) -> Summary:
        """Check the model against `data`, by default the training data. It prints a verdict and its reasons."""
        return summary(self._posterior, data)

    @of_a_fit
    def to_arviz(self, data: Any, *, num_samples: int = 500) -> Any:
        """Posterior, prior, their predictives and the pointwise log-likelihood, in ArviZ's container."""
        exported = export.to_arviz(self._posterior, data, num_samples)
        misfit_of(self._posterior).warn()
        return exported

    @of_a_fit
    def equations(self, *, sparse: bool = False) -> Equations:
        """The field in data units, each coefficient with its standard deviation.

        `sparse` searches a polynomial field's terms, and refits those that the evidence supports.
        The fit is not changed.
        """
        return equations(self._posterior, sparse)

    @of_a_fit
    def parameters(self, *, num_samples: int = 1000) -> xr.Dataset:
        """Posterior draws of the parameters along `draw`, with `obs_std` and, per √(unit of time), `process_std`.

        An `ODE`'s go by their names, a polynomial's are `coefficients` in data units, and others go by their paths.
        """
        draws = parameters.parameters(self._posterior, num_samples)
        misfit_of(self._posterior).warn()
        return draws

    @of_a_fit
    def log_evidence(self, data: Any, *, num_particles: int = 256, smooth: bool = False) -> evidence.Evidence:
        """log p(x) of held-out `data` by importance sampling, with its standard error.

        The estimate is a lower bound, so it judges the guide too. `smooth` draws from the Laplace smoother
        instead, which compares the models alone; guides without a density always do.
        """
        check_count("num_particles", num_particles)
        data = screened(self._posterior, data)
        size = 32 * int(num_particles) * len(data)  # the weights, and copies of them
        check_memory(f"{num_particles:,} particles", size, "Lower num_particles.")
        guide, bound = self._posterior.guide, self._posterior.bound
        guide = smoother_for(guide) if smooth or not guide.has_density else guide
        try:
            return evidence.estimate(guide, bound, data, num_particles)
        except Unserved as reason:
            return evidence.estimate(stand_in(guide, reason), bound, data, num_particles)

    @isolated
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its training data, to one file for `load`."""
        storage.save(path, self._posterior, self.history, self.notes)


def posterior_of(fit: Fit) -> Posterior:
    """For the layers above, which ask more of a fit than its users do."""
    return fit._posterior


def assemble(posterior: Posterior, history: pd.DataFrame, notes: list[str]) -> Fit:
    """The `Fit` with these contents."""
    result = Fit(posterior.model, posterior.guide)
    result._posterior, result.history, result.notes = posterior, history, notes
    return result


@isolated
def load(path: str | os.PathLike[str], **own: Any) -> Fit:
    """Read a saved fit. No code in the file is run, so your own modules must be passed again.

    They go by the names they had in `fit`, such as `field=MyField()` or `guide=make`, and get their saved
    parameters. A guide's `encoder=` goes by that name.
    """
    release(own.values())
    with seeded(0):  # building modules draws initial weights, which must not move the caller's stream
        return assemble(*storage.load(path, own))
