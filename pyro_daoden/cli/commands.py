"""`fit`, `discover`, `reconstruct` and `forecast`."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .. import discovering, fitting
from ..data.observations import Observations
from ..results.fit import Fit, load
from ..seeding import seeded
from . import equations, inputs, messages, outputs, pictures

_MODEL = "field", "degree", "state_dim", "emission", "obs_std", "process_noise"
_TRAINING = "method", "objective", "refine", "posterior", "steps", "seed", "checkpoint"
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 50, 1_000, 20_000_000
_COMPRESSED = ".gz", ".bz2", ".xz", ".zip"
_RUNNERS_UP, _NOTABLE = 2, 0.05  # the most that are printed, and the least probability of one


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A part of the report that these data or this model rule out must not cost the other parts."""
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        messages.report("warning", f"No {what}: {error}")


def _stem(file: Path) -> str:
    """`tanks` of `tanks.csv.gz` too."""
    return Path(file.stem).stem if file.suffix.lower() in _COMPRESSED else file.stem


class _Places(NamedTuple):
    """Where a fit and its pictures go."""

    fit: Path
    overview: Path
    checks: Path

    @classmethod
    def of(cls, args: Namespace) -> _Places:
        out = args.out or Path(f"{_stem(args.file)}.pt")
        return cls(out, *(out.parent / f"{out.stem}-{name}.png" for name in ("overview", "checks")))


def _announce(data: Observations) -> None:
    print(f"Read {int(data.mask.sum()):,} values: {data}", file=sys.stderr)


def _save(result: Fit, out: Path, notes: list[str]) -> None:
    result.save(out)
    print(f"Saved {out}")
    for note in notes:
        print(note, file=sys.stderr)


def _check(result: Fit, data: Observations, places: _Places) -> None:
    summary = None
    with seeded(0):
        with _optional("checks"):
            summary = result.summary(data)
            print(f"\n{messages.with_flags(str(summary))}\n")
        with _optional(places.overview.name):
            pictures.overview(result, data).savefig(places.overview)
            print(f"Saved {places.overview}")
        with _optional(places.checks.name):
            pictures.checks(result, summary).savefig(places.checks)
            print(f"Saved {places.checks}")


def _with_equations(
    args: Namespace, data: Observations, options: dict[str, Any], role: str
) -> dict[str, Any]:
    """The `options`, with the positive states and with what any file of equations says. Those go by this `role`."""
    if args.positive is not None:
        options = options | {
            "positive": [state for word in args.positive for state in word.split(",")] or True
        }
    if args.equations is None:
        return options
    ode, described = equations.read(args.equations, data.control_names)
    for option in options.keys() & described.keys():
        raise ValueError(f"--{option.replace('_', '-')} is given in {args.equations.name} too. Remove one.")
    return options | described | {role: ode}


def fit(args: Namespace) -> None:
    """Fit FILE, save the fit, and report on it."""
    if args.field == "mlp" and (args.sparse or args.degree):
        raise ValueError("--sparse and --degree need a polynomial field. Leave them out, or change --field.")
    if args.equations and not args.field and (args.sparse or args.degree):
        raise ValueError(
            "--sparse and --degree need a polynomial field. Leave them out, or add --field bilinear to the equations."
        )
    data, places = inputs.measurements(args), _Places.of(args)
    outputs.check([*places, args.checkpoint], [args.file, args.equations])
    options = inputs.given(args, *_MODEL, *_TRAINING)
    if args.obs_std is not None and len(args.obs_std) == 1:
        options["obs_std"] = args.obs_std[0]
    options = _with_equations(args, data, options, "physics" if args.field else "field")

    _announce(data)
    result = fitting.fit(data, progress=sys.stderr.isatty(), **options)
    _save(result, places.fit, [] if sys.stderr.isatty() else result.notes)  # at a terminal, `fit` shows them
    if args.field != "mlp" or args.equations:
        with seeded(0), _optional("equations"):
            print(f"\n{result.equations(sparse=args.sparse)}")
    _check(result, data, places)


def discover(args: Namespace) -> None:
    """Find the equations of FILE, save the fit, and report on it."""
    data, places = inputs.measurements(args), _Places.of(args)
    outputs.check(places, [args.file, args.equations])
    options = _with_equations(
        args, data, inputs.given(args, "terms", "conserved", "emission", "seed"), "physics"
    )
    _announce(data)
    result = discovering.discover(data, progress=sys.stderr.isatty(), **options)
    best, *others = result.candidates
    _save(result, places.fit, [note for note in result.notes if note not in best.fit.notes])
    print(f"\n{best.equations()}")
    for other in others[:_RUNNERS_UP]:
        if other.probability > _NOTABLE:
            print(f"\nA runner-up, with the probability {other.probability:.2f}:\n{other.equations()}")
    _check(result, data, places)


def _prepare(args: Namespace, name: str, *other_inputs: Path | None) -> tuple[Fit, Observations, Path]:
    out = args.out or Path(f"{_stem(args.file)}-{name}.csv")
    outputs.check([out], [args.fit, args.file, *other_inputs])
    if out.suffix.lower() not in outputs.TABLES:
        raise ValueError(f"Cannot tell the format of {out}. End --out with .csv or .nc.")
    result = load(args.fit)
    return result, inputs.measurements_for(result, args), out


def _draw_count(result: Fit, data: Observations, ahead: int = 0) -> int:
    each = len(data) * (data.shape[1] + ahead) * max(result.model.state_dim, data.shape[2])
    return max(_FEWEST_DRAWS, min(_MOST_DRAWS, _MOST_ENTRIES // each))


def _table(draws: xr.DataArray, data: Observations) -> xr.Dataset:
    return outputs.statistics(draws).assign_attrs(draws=len(draws), time_name=data.time_name)


def reconstruct(args: Namespace) -> None:
    """Write the states' posterior at each time of FILE."""
    result, data, out = _prepare(args, "reconstruction")
    with seeded(0):
        draws = result.reconstruct(data, num_samples=_draw_count(result, data))
    outputs.write(_table(draws, data), data.lengths.numpy(), out)
    print(f"Saved {out}")


def forecast(args: Namespace) -> None:
    """Write the distribution of the observations that follow FILE."""
    result, data, out = _prepare(args, "forecast", args.future)
    future = inputs.future(result, data, args)
    with seeded(0):
        draws = result.forecast(data, args.steps, num_samples=_draw_count(result, data, args.steps), **future)
    table = _table(draws, data).assign(diverged=draws.isnull().mean("draw"))
    outputs.write(table, np.full(len(data), args.steps), out)
    print(f"Saved {out}")
