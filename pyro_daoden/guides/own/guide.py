"""Any Pyro guide of the site `z`, with the methods of the library's guides."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from pyro import poutine
from pyro.params.param_store import ParamStoreDict
from torch import Tensor, nn

from ...compat import SampleHandler, using_store
from ...data.observations import Observations, minibatch, with_values
from ...data.plates import is_over_sequences
from ...model import contract
from ...model.batch import Batch
from ...model.bound import BoundModel
from ...model.priors import priors_in
from ...seeding import seeded
from ...state_space import StateSpaceModel
from ..base import Guide, Unserved
from .answer import Answer
from .examples import affordable, piece, simulated
from .program import Program, copy_of_global_store
from .runs import FAILURES, Centring, announcing, first_line, sites_of


class OwnGuide(Guide):
    """The user's `function` of the data, which samples `z` and perhaps the priors of `model`.

    A guide that is not `amortised`, such as one with parameters per sequence, serves its training `data` alone.
    """

    is_trained = True

    def __init__(
        self,
        model: StateSpaceModel,
        function: Callable[..., Any],
        store: ParamStoreDict,
        data: Observations | None,
    ) -> None:
        super().__init__(model)
        self.program = Program(function, store)
        with poutine.block(), torch.no_grad(), seeded(0):
            given = model.priors()
            self.data = simulated(model, given) if data is None else affordable(data)
            sites = self._first_run(given, has_data=data is not None)
            self.has_density = contract.has_density(sites["z"], sites)
            self.is_point = contract.is_delta(sites["z"]) and not contract.auxiliaries(sites)
            self.samples_priors = _samples_priors(model, sites)
            self.amortised = self._is_amortised(given)
        if data is None and not self.amortised:
            raise _needs_data("it does not work from the values of any data alone")
        if self.amortised:
            self.data = piece(self.data)

    @property
    def function(self) -> Any:
        """What the user wrote."""
        return self.part("program").function

    @property
    def guides_priors(self) -> bool:
        return self.samples_priors or self.autoguide is not None

    def _first_run(self, given: dict[str, Tensor], has_data: bool) -> Any:
        try:
            with announcing(given):
                sites = poutine.trace(self.part("program")).get_trace(self.data).nodes
            with announcing(given):
                self.part("program").find_tensors(self.data, self.model)
            if "z" in sites:
                contract.check_shape(sites["z"], self.model.prepare(self.data), self.model.part("units"))
        except FAILURES as error:
            if has_data:
                raise
            raise _needs_data(f"it failed on other data ({first_line(error)})") from error
        if "z" not in sites:
            raise ValueError(
                'The guide has no site "z". Sample the states there, inside `with data.plate():`.'
            )
        return sites

    def _is_amortised(self, given: dict[str, Tensor]) -> bool:
        """Whether it takes data of another shape, and answers to their values, not to their indices."""
        plain = piece(self.data)
        indexed = minibatch(self.data, [len(self.data) - 1] * len(plain))[:, : plain.shape[1]]
        changed = with_values(plain, 2 * plain.values.nan_to_num().numpy() + 1)
        program, answers = self.part("program"), []
        try:
            with program.perturbed():  # weights that start at zero would hide what it reads
                for data in (plain, indexed, changed):
                    with seeded(0):
                        answers.append(sites_of(program, data, given, Centring())["z"]["value"])
        except FAILURES:
            return False
        same = [torch.allclose(answers[0], other, equal_nan=True) for other in answers[1:]]
        return answers[0].shape[:2] == plain.shape[:2] and same == [True, False]

    def parameter_values(self, data: Any) -> dict[str, Tensor]:
        if self.autoguide is not None or not self.samples_priors:
            return super().parameter_values(data)
        with poutine.block(hide_fn=lambda site: site["name"] == "z" or is_over_sequences(site)):
            sites = poutine.trace(self.part("program")).get_trace(self.data).nodes
        return {path: sites[path]["value"] for path in priors_in(self.model) if path in sites}

    def central_values(self) -> dict[str, Tensor] | None:
        if self.autoguide is not None or not self.samples_priors:
            return super().central_values()
        with Centring():
            return self.parameter_values(None)

    def posteriors(self, each: list[BoundModel], batch: Batch, n_step: int) -> list[Answer]:
        if self.amortised:
            return [
                Answer(self.part("program"), bound, batch, batch.observations(), slice(None))
                for bound in each
            ]
        known = {key: row for row, key in enumerate(_keys(self.model.prepare(self.data)))}
        rows = [known.get(key) for key in _keys(batch)]
        if None in rows:
            raise Unserved("it is not amortised, and so knows its training sequences alone")
        return [Answer(self.part("program"), bound, batch, self.data, rows) for bound in each]

    def forward(self, data: Any, *, n_step: int = 1, kl_weight: float = 1.0, observations: Any = None) -> Any:
        data = self.model.observations(data)
        self.declare()
        # A library guide inside the user's looks for the priors' values in a trace.
        with poutine.trace(), _Annealing(kl_weight):
            if not self.samples_priors:
                self.parameter_values(data)
            return self.part("program")(data)


class _Annealing(SampleHandler):
    """Scales `z`, and the auxiliary sites behind it, as the model's `kl_weight` does."""

    def __init__(self, kl_weight: float) -> None:
        super().__init__()
        self.kl_weight = kl_weight

    def on_sample(self, site: Any) -> None:
        if site["name"] == "z" or (site["infer"].get("is_auxiliary") and is_over_sequences(site)):
            site["scale"] = site["scale"] * self.kl_weight


def _samples_priors(model: StateSpaceModel, sites: Any) -> bool:
    needed = model.priors().keys()
    lacking = [path for path in needed if path not in sites]
    if 0 < len(lacking) < len(needed):
        raise ValueError(
            f"The guide samples some of the model's priors, but not {lacking}. Sample all, or none."
        )
    return bool(needed) and not lacking


def _keys(batch: Batch) -> list[bytes]:
    """What tells the sequences apart."""
    return [
        b"".join(
            part.nan_to_num(math.inf).cpu().numpy().tobytes()
            for part in (values[:n], dt[: n - 1], controls[:n])
        )
        for values, dt, controls, n in zip(batch.values, batch.dt, batch.controls, batch.lengths.tolist())
    ]


def _needs_data(reason: str) -> ValueError:
    return ValueError(
        f"This guide needs its training data, since {reason}. Pass them: Fit(model, guide, data=data)."
    )


def as_guide(
    guide: Any, model: StateSpaceModel, data: Observations | None, store: ParamStoreDict | None = None
) -> Guide:
    """One of the library's guides for `model` as it is, and any other callable as an `OwnGuide`.

    Its parameters are in `store`, by default the global one.
    """
    if isinstance(guide, Guide) and guide.model is model:
        return guide
    if isinstance(guide, Guide | StateSpaceModel | type) or not callable(guide):
        raise ValueError(
            "The guide must be a callable of the data that samples z. One of the library's serves the model only "
            f"if it was made for it, as in BiLSTMGuide(model). This is a {type(guide).__name__}."
        )
    return OwnGuide(model, guide, copy_of_global_store() if store is None else store, data)


def made_by(make: Any, model: StateSpaceModel, data: Observations | None) -> Guide:
    """The guide `make(model)`. Its parameters start afresh, whatever the global store holds."""
    remedy = "guide= takes a class or function that makes the guide from the model, as in guide=lambda model: my_guide."
    if isinstance(make, nn.Module) or not callable(make):
        raise TypeError(f"{remedy} This is a {type(make).__name__}.")
    store = ParamStoreDict()
    try:
        with using_store(store):
            guide = make(model)
    except AttributeError as error:  # as from a guide that was given the model for its data
        error.add_note(remedy)
        raise
    if not callable(guide):
        raise TypeError(f"{remedy} This one returned a {type(guide).__name__}.")
    return as_guide(guide, model, data, store)
