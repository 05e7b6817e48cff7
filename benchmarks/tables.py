"""Run the jobs behind the paper's three tables: `python -m benchmarks.tables`.

A job is one method on one cell's data for one seed. It leaves `<cell>_<method>_<seed>.json` and a rollout
beside it. Running again skips finished jobs and retries failed ones; delete a JSON file to repeat its job.
Several invocations may share one folder. `python -m benchmarks.report` makes the tables.
"""

from __future__ import annotations

import argparse
import fcntl
import importlib
import json
import math
import multiprocessing
import os
import resource
import signal
import sys
import time
import traceback
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing.connection import wait
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .paper import CELLS, TABLES, Cell

RESULTS = Path(__file__).parent / "results"
OURS: dict[str, dict[str, Any]] = {
    "default": {},
    "full": {"refine": False},
    "map": {"method": "map"},
    "determ": {"method": "determ"},
    "enks": {"method": "enks"},
}
BASELINES = {
    "binn": ("binn", "fit"),
    "sindy": ("sindy", "fit"),
    "weak-sindy": ("sindy", "fit_weak"),
    "anda": ("anda", "fit"),
    "latent-ode": ("latent_ode", "fit"),
}


class Protocol(NamedTuple):
    """`(sequences, steps)` of each split, and the runs behind λ₁."""

    splits: dict[str, tuple[int, int]]
    lyapunov_steps: int
    lyapunov_starts: int


FULL = Protocol({"train": (200, 150), "validation": (50, 150), "test": (50, 1000)}, 20_000, 10)
QUICK = Protocol({"train": (10, 100), "validation": (2, 100), "test": (2, 150)}, 200, 2)


class Job(NamedTuple):
    cell: Cell
    method: str
    seed: int
    out: Path
    quick: bool = False

    @property
    def name(self) -> str:
        return f"{self.cell.name}_{self.method}_{self.seed}"

    @property
    def protocol(self) -> Protocol:
        return QUICK if self.quick else FULL

    def path(self, suffix: str) -> Path:
        return self.out / f"{self.name}.{suffix}"

    def record(self) -> dict[str, Any]:
        """What the job left behind; empty if it never ended."""
        try:
            return json.loads(self.path("json").read_text())
        except (FileNotFoundError, json.JSONDecodeError):
            return {}

    def finished(self) -> bool:
        return "scores" in self.record()

    def write(self, outcome: dict[str, Any]) -> None:
        record = {**self.cell._asdict(), "method": self.method, "seed": self.seed, "quick": self.quick}
        with _atomic(self.path("json")) as file:
            file.write(json.dumps(record | outcome, indent=1, allow_nan=False).encode())


@contextmanager
def _atomic(path: Path) -> Iterator[IO[bytes]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _split(job: Job, split: str) -> dict[str, np.ndarray]:
    """The same arrays for every method, simulated by whichever job needs them first."""
    from pyro_daoden import systems

    name = f"{job.cell.name}_{job.seed}_{split}"
    path, table = job.out / "data" / f"{name}.npz", TABLES[job.cell.table]
    if not path.exists():
        data, states, obs_std = getattr(systems, table.system.simulator)(
            *job.protocol.splits[split],
            noise=job.cell.percent / 100,
            missing=table.missing,
            seed=zlib.crc32(name.encode()),
        )
        # Only the test set keeps its true states, so nothing can train or tune on them.
        truth = {"states": states} if split == "test" else {}
        with _atomic(path) as file:
            np.savez(file, values=data.values.numpy(), dt=data.dt, obs_std=obs_std, **truth)
    with np.load(path) as arrays:
        return dict(arrays)


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


@contextmanager
def _metered(costs: dict[str, float]) -> Iterator[None]:
    wall, cpu = time.perf_counter(), time.process_time()
    yield
    costs.update(wall_seconds=time.perf_counter() - wall, cpu_seconds=time.process_time() - cpu)
    costs.update(peak_megabytes=_peak_megabytes())


def _measure(job: Job) -> dict[str, Any]:
    """Fit, score and save the rollout. The heavy imports are here, so that only workers pay for them."""
    import torch

    import pyro_daoden as dd

    from .baselines import scoring
    from .baselines.problem import Problem

    system, protocol = TABLES[job.cell.table].system, job.protocol
    train, validation, test = (_split(job, split) for split in protocol.splits)
    dt, states, costs = float(train["dt"]), test["states"], dict[str, float]()
    start, steps = states[:1, 0], 149 if system.ring else 10 * protocol.splits["train"][1]
    settings = {
        "lambda1": system.lambda1,
        "spread": system.spread,
        "ends": system.ends,
        "lyapunov_steps": protocol.lyapunov_steps,
        "lyapunov_starts": protocol.lyapunov_starts,
    }
    torch.manual_seed(job.seed)
    if job.method in OURS:
        options = OURS[job.method] | ({"field": "conv"} if system.ring else {})
        if job.quick:
            options["steps"] = 2 if job.method == "enks" else 20
        data = dd.Observations(train["values"], dt=dt)
        with _metered(costs):
            result = dd.fit(data, seed=job.seed, progress=False, **options)
        scores = dd.score(result, dd.Observations(test["values"], dt=dt), states, **settings)._asdict()
        rollout, about = (
            result.simulate(start, steps).values,
            {"refined": result.refined, "notes": result.notes},
        )
    else:
        module, function = BASELINES[job.method]
        fit = getattr(importlib.import_module(f".baselines.{module}", __package__), function)
        observed = (train["values"].astype(float), validation["values"].astype(float))
        with _metered(costs):
            model, notes = fit(Problem(*observed, dt, system.ring, train["obs_std"], job.seed, job.quick))
        scores = scoring.score(model, test["values"].astype(float), states, dt, **settings)
        rollout, about = model.rollout(start, steps), {"notes": notes}

    with _atomic(job.path("npz")) as file:
        np.savez(
            file, rollout=rollout[0].astype(np.float32), truth=states[0, 1 : steps + 1].astype(np.float32)
        )
    # JSON has no NaN. None is a score that the method does not give.
    scores = {key: x if x is None or math.isfinite(x) else "diverged" for key, x in scores.items()}
    whole = {"job_cpu_seconds": time.process_time(), "job_peak_megabytes": _peak_megabytes()}
    return {"scores": scores, **costs, **whole, **about}


def run(job: Job) -> None:
    """Do `job` in this process, unless it is finished or another process has it."""
    locks = job.out / "locks"
    locks.mkdir(parents=True, exist_ok=True)
    with (locks / job.name).open("w") as lock:
        try:  # the system releases this when its holder dies, so a lock is never stale
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return
        if job.finished():
            return
        job.path("json").unlink(missing_ok=True)
        with warnings.catch_warnings(record=True) as caught:
            try:
                outcome = _measure(job)
            except Exception:
                outcome = {"error": traceback.format_exc()}
        job.write(outcome | {"warnings": sorted({str(warning.message) for warning in caught})})


def _work(job: Job) -> None:
    # An interrupted fit returns its best model so far, which must not be recorded as finished.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    run(job)


def _summary(job: Job) -> str:
    record = job.record()
    if "scores" not in record:
        return f"FAILED: {record['error'].splitlines()[-1]}" if record else "running in another invocation"
    shown = {key: f"{x:.3g}" if isinstance(x, float) else x for key, x in record["scores"].items()}
    figures = ", ".join(f"{key} {x}" for key, x in shown.items() if x is not None)
    return f"{figures}; CPU {record['cpu_seconds']:.0f} s to fit, {record['job_cpu_seconds']:.0f} s in all"


def run_all(jobs: list[Job], workers: int) -> None:
    """Give each job a process of its own, with one thread, `workers` at a time."""
    for pool in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
        os.environ[f"{pool}_NUM_THREADS"] = "1"
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["torch", "pyro", "numba", "scipy.linalg", "scipy.stats", "xarray"])
    waiting, running = list(jobs), {}
    while waiting or running:
        while waiting and len(running) < workers:
            job = waiting.pop(0)
            process = context.Process(target=_work, args=(job,), daemon=True)
            process.start()
            running[process.sentinel] = process, job
        for sentinel in wait(list(running)):
            process, job = running.pop(sentinel)
            process.join()
            if process.exitcode and not job.finished():
                job.write({"error": f"The process died with exit code {process.exitcode}."})
            print(f"{job.name}: {_summary(job)}", flush=True)


def main(arguments: list[str] | None = None) -> int:
    methods, cells = [*OURS, *BASELINES], [*TABLES, *(cell.name for cell in CELLS)]
    parser = argparse.ArgumentParser(prog="python -m benchmarks.tables", description=__doc__)
    add = parser.add_argument
    add("--methods", nargs="+", choices=[*methods, "ours", "baselines"], default=methods, help="default: all")
    add("--cells", nargs="+", choices=cells, default=cells, help="cells or whole tables; default: all")
    add("--seeds", nargs="+", type=int, default=[0], help="each is a data set and a fit; default: 0")
    add("--jobs", type=int, default=1, help="worker processes of one thread each; default: 1")
    add("--out", type=Path, default=RESULTS, help="default: benchmarks/results")
    add("--quick", action="store_true", help="a smoke test on tiny data, kept apart in OUT/quick")
    options = parser.parse_args(arguments)
    if options.jobs < 1 or min(options.seeds) < 0:
        parser.error("--jobs must be at least 1, and --seeds at least 0")

    groups = {"ours": OURS, "baselines": BASELINES}
    chosen = dict.fromkeys(method for name in options.methods for method in groups.get(name, [name]))
    jobs = [
        Job(cell, method, seed, options.out / "quick" if options.quick else options.out, options.quick)
        for seed in dict.fromkeys(options.seeds)
        for method in chosen
        for cell in CELLS
        if {cell.name, cell.table} & set(options.cells)
        and not (method == "latent-ode" and TABLES[cell.table].system.ring)
    ]
    pending = [job for job in jobs if not job.finished()]
    print(f"{len(jobs)} jobs, {len(jobs) - len(pending)} already finished", flush=True)
    try:
        if pending:
            run_all(pending, options.jobs)
    except KeyboardInterrupt:
        print("Interrupted. Run the same command to resume.", file=sys.stderr)
        return 130
    return int(any("error" in job.record() for job in pending))


if __name__ == "__main__":
    sys.exit(main())
