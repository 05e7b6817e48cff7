"""`discover` on measured machines, by their official tests: `python -m benchmarks.machines DATA_FOLDER [CASE ...]`."""

import pyro.distributions as dist
from scipy.io import loadmat

import pyro_daoden as dd

from .cases import run
from .hidden import free_run_error, tank_records
from .records import silverbox_record

AVERAGED = 5  # rows of the positioning stage's record


def _report(result, test, known, factor, unit):
    yield "found", str(result.equations()).replace("\n", "<br>")
    yield "simulation RMSE", f"{factor * free_run_error(result, test, known):.3g} {unit}"


def _named(record):
    return dd.Observations(
        record.values, controls=record.controls, dt=4, names=["y"], control_names=["u"], interpolation="hold"
    )


def tanks(folder, **options):
    train, test = map(_named, tank_records(folder))
    yield from _report(dd.discover(train, **options), test, 50, 1, "V")


def torricelli(folder, **options):
    """The tanks, with that law as the physics. The upper level is never seen, so its own outflow sets its unit."""
    train, test = map(_named, tank_records(folder))
    law = "y' = feed * sqrt(upper) - drain * sqrt(y) \n upper' = pump * u - feed * sqrt(upper)"
    physics = dd.ODE(law, params=dict.fromkeys(["feed", "drain", "pump"], dist.LogNormal(-3.0, 1.0)))
    yield from _report(dd.discover(train, physics=physics, positive=True, **options), test, 50, 1, "V")


def _stage_record(path):
    columns = loadmat(path)
    rows = len(columns["qm"]) // AVERAGED * AVERAGED
    position, force = (columns[name][:rows].reshape(-1, AVERAGED, 1).mean(1) for name in ("qm", "vir"))
    return dd.Observations(position, controls=force, dt=AVERAGED / 1_000, names=["q"], control_names=["u"])


def emps(folder, **options):
    train, test = (_stage_record(folder / "emps" / f"DATA_EMPS{end}.mat") for end in ("", "_PULSES"))
    yield from _report(dd.discover(train, **options), test, 20 // AVERAGED, 1e3, "mm")


def arrow(folder, **options):
    """The Silverbox's test of extrapolation."""
    data = silverbox_record(folder)
    yield from _report(dd.discover(data[:, 41_000:49_000], **options), data[:, 100:40_575], 50, 1e3, "mV")


if __name__ == "__main__":
    run(__doc__, tanks, torricelli, emps, arrow)
