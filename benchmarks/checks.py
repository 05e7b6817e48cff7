"""Measure whether intervals are honest, whether the checks can fail, and what many draws cost.

    python benchmarks/checks.py DATA_FOLDER [--lorenz63 FIT] [--lorenz63s FIT]

DATA_FOLDER holds `lorenz63/` and `lorenz63s/`. A saved fit spares training on that data set.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from scipy.integrate import solve_ivp

import pyro_daoden as dd

Row = tuple[str, str]
HORIZONS = (1, 10, 50)


def load(folder: Path, name: str, split: str) -> dd.Observations:
    """One split; the deterministic system is taken with its masks."""
    values = np.load(folder / name / f"obs_{split}.npy")
    mask = np.load(folder / name / f"masks_{split}.npy") if name == "lorenz63" else None
    return dd.Observations(values, mask=mask, dt=0.01, names=["x", "y", "z"])


def van_der_pol(sequences: int = 30, steps: int = 100, noise: float = 0.1) -> dd.Observations:
    """x' = v, v' = 2 (1 - x²) v - x, sampled every 0.1."""
    rng, times = np.random.default_rng(0), 0.1 * np.arange(steps)

    def field(_: float, z: np.ndarray) -> list[float]:
        return [z[1], 2 * (1 - z[0] ** 2) * z[1] - z[0]]

    starts = rng.uniform(-2, 2, (sequences, 2))
    states = np.stack([solve_ivp(field, (0, times[-1]), z, t_eval=times, rtol=1e-8).y.T for z in starts])
    return dd.Observations(rng.normal(states, noise * states.std((0, 1))), dt=0.1, names=["x", "v"])


def _share(what: str, draws: np.ndarray, truth: np.ndarray) -> Row:
    # These quantiles are unbiased for a finite sample. One diverged draw makes the value a miss.
    low, high = np.quantile(draws, [0.05, 0.95], axis=0, method="weibull")
    share = ((low <= truth) & (truth <= high)).mean()
    return f"{what}, {truth.size:,} values", f"{share:.1%}"


def coverage(name: str, result: dd.Fit, data: dd.Observations, folder: Path) -> Iterator[Row]:
    """True states, and later observations whether masked or not, against their 90 % intervals."""
    states, observed = (np.load(folder / name / f"{kind}_test.npy") for kind in ("seqs", "obs"))
    yield _share(f"{name}: states in 90% intervals", result.reconstruct(data, num_samples=200).values, states)
    origins = range(150, data.shape[1] - HORIZONS[-1] + 1, 80)
    pasts = np.concatenate([data.values[:, origin - 150 : origin].numpy() for origin in origins])
    draws = result.forecast(pasts, HORIZONS[-1], num_samples=100).values
    for horizon in HORIZONS:
        later = np.concatenate([observed[:, origin + horizon - 1] for origin in origins])
        yield _share(f"{name}: 90% forecast intervals at horizon {horizon}", draws[:, :, horizon - 1], later)


def verdict(what: str, result: dd.Fit, data: dd.Observations | None) -> Row:
    """What the checks say."""
    summary = result.summary(data)
    failed = ", ".join(summary.table["check"][~summary.table["ok"]].unique())
    return what, f"flagged: {failed}" if failed else "pass"


def _peak_memory() -> float:
    """In GB. On Linux, `getrusage` would include the peak of the parent process."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    )


def _cost(path: Path, folder: Path, name: str, method: str) -> tuple[float, float]:
    torch.set_num_threads(1)
    call, data = getattr(dd.load(path), method), load(folder, name, "test")[:, :150]
    arguments = (150,) if method == "forecast" else ()
    call(data[:2, :20], *arguments, num_samples=2)  # imports and compiled kernels are loaded once per process
    start = time.perf_counter()
    call(data, *arguments, num_samples=1000)
    return time.perf_counter() - start, _peak_memory()


def costs(name: str, result: dd.Fit, folder: Path) -> Iterator[Row]:
    """Time and peak memory of 1,000 draws for 50 sequences of 150 steps, each in a fresh process."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "fit.pt"
        result.save(path)
        for method in ("reconstruct", "forecast", "to_arviz"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                seconds, memory = pool.submit(_cost, path, folder, name, method).result()
            measured = f"{seconds:.1f} s, {memory:.2f} GB"
            yield f"{name}: `{method}`, 1,000 draws", measured


def measure(folder: Path, saved: dict[str, Path | None]) -> Iterator[Row]:
    """Every row of the table."""
    for name, path in saved.items():
        torch.manual_seed(0)
        result = dd.load(path) if path else dd.fit(load(folder, name, "train"), progress=False)
        test = load(folder, name, "test")
        yield from coverage(name, result, test, folder)
        yield verdict(f"{name}: checks on the test split", result, test)
        yield from costs(name, result, folder)
        if name == "lorenz63":
            record, start = dd.systems.lorenz63(1, 50_000).data, time.perf_counter()
            result.backtest(record, 5_000, progress=False)
            yield "A backtest of 5,000 steps on a record of 50,000", f"{time.perf_counter() - start:.0f} s"
    oscillator, lorenz = van_der_pol(), dd.systems.lorenz63(50, 100)
    for what, data, options in (
        ("Van der Pol, quadratic field", oscillator, {}),
        ("Van der Pol, cubic field", oscillator, {"degree": 3}),
        ("Lorenz-63, true `obs_std`", lorenz.data, {"obs_std": lorenz.obs_std}),
        ("Lorenz-63, a third of the true variance", lorenz.data, {"obs_std": lorenz.obs_std / 3**0.5}),
        ("Lorenz-63, a third of the true `obs_std`", lorenz.data, {"obs_std": lorenz.obs_std / 3}),
    ):
        yield verdict(what, dd.fit(data, steps=400, progress=False, **options), None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--lorenz63", type=Path, help="a saved fit of lorenz63 with its masks")
    parser.add_argument("--lorenz63s", type=Path, help="a saved fit of lorenz63s, complete")
    saved = vars(parser.parse_args())
    folder = saved.pop("folder")
    for name in saved:
        if not (folder / name).is_dir():
            parser.error(f"{folder} has no folder {name}; docs/benchmarks/checks.md says where to get it.")
    torch.set_num_threads(1)
    print("| measure | result |\n|---|---|")
    for what, measured in measure(folder, saved):
        print(f"| {what} | {measured} |", flush=True)


if __name__ == "__main__":
    main()
