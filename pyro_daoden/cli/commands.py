"""`fit`, `reconstruct` and `forecast`."""

from __future__ import annotations

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import xarray as xr

from .. import fitting
from ..data.observations import Observations
from ..results.fit import Fit, load
from ..seeding import seeded
from . import equations, inputs, messages, outputs, pictures

_MODEL = "field", "degree", "state_dim", "emission", "obs_std", "process_noise"
_TRAINING = "method", "objective", "refine", "posterior", "steps", "seed", "checkpoint"
_FEWEST_DRAWS, _MOST_DRAWS, _MOST_ENTRIES = 50, 1_000, 20_000_000


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A part of the report that these data or this model rule out must not cost the other parts."""
    try:
        yield
    except (ValueError, FloatingPointError) as error:
        messages.report("warning", f"No {what}: {error}")


def fit(args: Namespace) -> None:
    """Fit FILE, save the fit, and report on it."""
    if args.field == "mlp" and (args.sparse or args.degree):
        raise ValueError("--sparse and --degree need a polynomial field. Leave them out, or change --field.")
    if args.equations and not args.field and (args.sparse or args.degree):
        raise ValueError(
            "--sparse and --degree need a polynomial field. Leave them out, or add --field bilinear to the equations."
        )
    data = inputs.measurements(args)
    out = args.out or Path(f"{args.file.stem}.pt")
    overview, checks = (out.parent / f"{out.stem}-{name}.png" for name in ("overview", "checks"))
    outputs.check([out, overview, checks, args.checkpoint], [args.file, args.equations])
    options = inputs.given(args, *_MODEL, *_TRAINING)
    if args.obs_std is not None and len(args.obs_std) == 1:
        options["obs_std"] = args.obs_std[0]
    if args.positive is not None:
        options["positive"] = [state for word in args.positive for state in word.split(",")] or True
    if args.equations is not None:
        ode, described = equations.read(args.equations, data.control_names)
        options |= described | {"physics" if args.field else "field": ode}

    observed = int(data.mask.sum())
    print(f"Read {observed:,} values: {data}", file=sys.stderr)
    result = fitting.fit(data, progress=sys.stderr.isatty(), **options)
    result.save(out)
    print(f"Saved {out}")
    if not sys.stderr.isatty():  # otherwise `fit` has shown what it decided
        print(*result.notes, sep="\n", end="\n" * bool(result.notes), file=sys.stderr)

    summary = None
    with seeded(0):
        if args.field != "mlp" or args.equations:
            with _optional("equations"):
                print(f"\n{result.equations(sparse=args.sparse)}")
        with _optional("checks"):
            summary = result.summary(data)
            print(f"\n{messages.with_flags(str(summary))}\n")
        with _optional(overview.name):
            pictures.overview(result, data).savefig(overview)
            print(f"Saved {overview}")
        with _optional(checks.name):
            pictures.checks(result, summary).savefig(checks)
            print(f"Saved {checks}")


def _prepare(args: Namespace, name: str, *other_inputs: Path | None) -> tuple[Fit, Observations, Path]:
    out = args.out or Path(f"{args.file.stem}-{name}.csv")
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
