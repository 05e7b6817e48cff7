"""Run named cases, each a generator of (label, value), and print them as rows of a Markdown table."""

import argparse
import time
from pathlib import Path

import numpy as np
import torch

import pyro_daoden as dd


def load_split(folder, split, missing):
    """A split of the paper's Lorenz-63 data, and its true states."""
    values, states, mask = (np.load(folder / f"{kind}_{split}.npy") for kind in ("obs", "seqs", "masks"))
    return dd.Observations(values, mask=mask if missing else None, dt=0.01, names=list("xyz")), states


def run(description, *functions, flags=None):
    """`flags` maps further arguments to their settings. Every case is given their values."""
    cases = {case.__name__: case for case in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(cases))
    parser.add_argument("--seed", type=int, default=0)
    names = [parser.add_argument(flag, **settings).dest for flag, settings in (flags or {}).items()]
    arguments = parser.parse_args()
    options = {name: getattr(arguments, name) for name in names}
    torch.set_num_threads(1)
    for name in arguments.cases or cases:
        start = time.process_time()
        torch.manual_seed(arguments.seed)
        for label, value in cases[name](arguments.folder, seed=arguments.seed, progress=False, **options):
            print(f"| {name} | {label} | {value} |", flush=True)
        print(f"| {name} | CPU time | {time.process_time() - start:.0f} s |", flush=True)
