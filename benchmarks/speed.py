"""Time the default fit beside another checkout's: `python -m benchmarks.speed DATA_FOLDER --beside OTHER`.

Each fit has a process of its own, with one thread, and follows a tiny one that loads the kernels. The checkouts
take turns, so that a change in the machine's load hits both alike. `--processes` adds a run under `torchrun`.
A process's peak memory may be the tiny fit's. `--cold` leaves that fit out, so the time includes the loading.
"""

import argparse
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from pathlib import Path

CASES = "lorenz63", "lorenz96", "short"
COLUMNS = {"seconds": ".1f", "gigabytes": ".3f", "e4": ".4f", "rec": ".3f"}


def problem(case, folder, seed):
    """The training data, options for `fit`, test data, their true states, and how many steps rec leaves out."""
    import numpy as np

    import pyro_daoden as dd

    if case == "lorenz63":
        (train, _), test = (
            (dd.Observations(values, mask=mask, dt=0.01), states)
            for split in ("train", "test")
            for values, states, mask in [
                [np.load(folder / case / f"{kind}_{split}.npy") for kind in ("obs", "seqs", "masks")]
            ]
        )
        return train, {}, *test, 23
    if case == "lorenz96":
        train, test = dd.systems.lorenz96(200, 150, seed=seed), dd.systems.lorenz96(10, 150, seed=100 + seed)
        return train.data, {"field": "conv"}, test.data, test.states, 40
    data, states, _ = dd.systems.lorenz63(1, 150, noise=0.05, seed=seed)
    return data, {}, data, states, 23  # one short record says nothing about the rest of the attractor


def measure(case, folder, seed, cold):
    import pyro_daoden as dd

    train, options, test, states, ends = problem(case, Path(folder), seed)
    if not cold:
        tiny = (dd.systems.lorenz96 if options else dd.systems.lorenz63)(2, 12).data
        dd.fit(tiny, steps=2, refine=True, progress=False, **options)
    start = time.perf_counter()
    result = dd.fit(train, seed=seed, progress=False, **options)
    seconds, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if os.environ.get("RANK", "0") == "0":
        scores = dd.score(result, test, states, lambda1=1.0, ends=ends, lyapunov_steps=10)
        gigabytes = peak / (2**30 if sys.platform == "darwin" else 2**20)
        print(json.dumps({"seconds": seconds, "gigabytes": gigabytes, "e4": scores.e4, "rec": scores.rec}))


def apart(checkout, processes, *arguments):
    """`measure` with the package of `checkout`."""
    settings = {f"{pool}_NUM_THREADS": "1" for pool in ("OMP", "MKL", "OPENBLAS")} | {
        "PYTHONPATH": str(checkout)
    }
    command = [sys.executable]
    if processes > 1:
        from .scaling import LOOPBACK, torchrun

        command, settings = command + torchrun(processes), settings | LOOPBACK
    command += [__file__, "--measure", json.dumps(arguments)]
    return json.loads(
        subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.PIPE).stdout
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--beside", type=Path, help="a checkout of another commit")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--cold", action="store_true", help="without the tiny fit")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    here = Path(__file__).parents[1]
    runs = {"this": (here, 1)}
    if options.beside:
        runs["the other"] = options.beside.resolve(), 1
    if options.processes > 1:
        runs[f"this, in {options.processes} processes"] = here, options.processes

    print(f"| case | checkout | seed | {' | '.join(COLUMNS)} |\n|---|---|" + "--:|" * (1 + len(COLUMNS)))
    for case in options.cases:
        found = {name: [] for name in runs}

        def show(name, seed, figures, case=case):
            cells = (f"{figures[column]:{form}}" for column, form in COLUMNS.items())
            print(f"| {case} | {name} | {seed} | {' | '.join(cells)} |", flush=True)

        for seed in options.seeds:
            for name, run in runs.items():
                found[name].append(apart(*run, case, str(options.folder.resolve()), seed, options.cold))
                show(name, seed, found[name][-1])
        for name, own in found.items():
            show(
                name,
                "median",
                {column: statistics.median(each[column] for each in own) for column in COLUMNS},
            )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*json.loads(sys.argv[2]))
    else:
        main()
