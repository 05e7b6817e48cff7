"""Check a change: `python -m benchmarks.panel [DATA_FOLDER] [--rows ...] [--seeds ...]`.

Each row and seed adds a line of JSON to `--out`, and is skipped if it is there already. The comparison with
`--baseline` comes last, and the exit status is 1 if a score is worse beyond its noise.
"""

import argparse
import json
import os
import sys
import time
import traceback
import warnings
from pathlib import Path

from .comparison import compare, read

HERE = Path(__file__).parent


def arguments():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.panel", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=os.environ.get("PYRO_DAODEN_DATA"))
    parser.add_argument("--rows", nargs="+", help="by default all")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--out", type=Path, default=HERE.parent / "results" / "panel.jsonl")
    parser.add_argument("--baseline", type=Path, default=HERE / "baseline.jsonl")
    parser.add_argument(
        "--package", type=Path, help="a checkout whose package to run, in place of this one's"
    )
    options = parser.parse_args()
    if options.folder is None:
        parser.error("name the folder of the public data sets, or set PYRO_DAODEN_DATA.")
    return parser, options


def measure(row, folder, seed):
    """A row that raises has no scores, and so counts as worse."""
    import torch

    torch.manual_seed(seed)
    start = time.process_time()
    try:
        with warnings.catch_warnings(action="ignore"):
            scores = {name: float(f"{value:.4g}") for name, value in row(folder, seed)}
    except Exception:
        traceback.print_exc()
        scores = {}
    return {
        "row": row.__name__,
        "seed": seed,
        "seconds": round(time.process_time() - start, 1),
        "scores": scores,
    }


def main():
    parser, options = arguments()
    if options.package:
        sys.path.insert(0, str(options.package.resolve()))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from .rows import ROWS, warm_up  # only now, so that the path and the threads hold

    if unknown := set(options.rows or ()) - set(ROWS):
        parser.error(f"there is no row {', '.join(unknown)}. Choose among {', '.join(ROWS)}.")
    options.out.parent.mkdir(exist_ok=True)
    options.out.touch()
    jobs = [(name, seed) for seed in options.seeds for name in options.rows or ROWS]
    done = {(line["row"], line["seed"]) for line in read(options.out)}
    if set(jobs) - done:
        warm_up()
    for name, seed in jobs:
        if (name, seed) not in done:
            line = json.dumps(measure(ROWS[name], options.folder, seed))
            with options.out.open("a") as file:
                print(line, file=file)
            print(line, file=sys.stderr)
    found = [line for line in read(options.out) if (line["row"], line["seed"]) in jobs]
    table = compare(found, read(options.baseline))
    print(table.to_string(float_format="{:.4g}".format))
    return int((table["verdict"] == "worse").any())


if __name__ == "__main__":
    sys.exit(main())
