"""Turn the jobs' results into the tables and pictures of the docs: `python -m benchmarks.report`."""

from __future__ import annotations

import argparse
import json
import math
from collections import defaultdict
from math import isnan
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from .paper import PUBLISHED, TABLES, Cell
from .tables import FULL, RESULTS, Job

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks" / "paper.md"
BEGIN, END = "<!-- tables -->", "<!-- /tables -->"
_COLUMNS = 5  # of a picture
LABELS = {
    "default": "default fit, refined",
    "full": "full, variational",
    "map": "MAP, variational",
    "determ": "determ, variational",
    "enks": "EnKS, EM",
    "latent-ode": "Latent ODE",
    "weak-sindy": "weak SINDy",
    "sindy": "SINDy",
    "binn": "BiNN",
    "anda": "AnDA",
}
SCORES = {"e4": "e4", "rec": "rec / all", "pi": "π½", "lambda1": "λ₁"}
NOTE = f"""\
Each figure is a median over seeds. A seed draws the data sets, which all methods share, and the fit. Brackets hold
the paper's figure for the same method, and a dash is a figure that was not measured.

- r is the observation noise as a share of the signal's standard deviation.
- "rec / all" is rec, and then rec with the ends of the sequence included.
- λ₁ averages {FULL.lyapunov_steps:,}-step runs from the first {FULL.lyapunov_starts} test starts, \
for every method; the paper uses all 50.
  A seed counts as diverged if any of its runs did.
- "cost" is the fit's wall time and peak memory, a baseline's tuning included, and then the number of seeds."""

Record = dict[str, Any]
Results = dict[tuple[Cell, str], list[Record]]


def collect(out: Path) -> Results:
    """The records of each cell and method, in order of seed."""
    results = defaultdict(list)
    for record in sorted(
        (json.loads(path.read_text()) for path in out.glob("*.json")), key=lambda r: r["seed"]
    ):
        results[Cell(record["table"], record["percent"]), record["method"]].append(record)
    return dict(results)


def _number(score: str, value: float) -> str:
    return f"{value:.4f}" if score == "e4" and value < 0.01 else f"{value:.{2 if score == 'pi' else 3}f}"


def _values(records: list[Record], score: str) -> list[Any]:
    return [r["scores"][score] for r in records if r.get("scores", {}).get(score) is not None]


def _median(records: list[Record], score: str) -> str:
    values = _values(records, score)
    finite = [value for value in values if value != "diverged"]
    if not finite:
        return "diverged" if values else "–"
    lost = len(values) - len(finite)
    return _number(score, median(finite)) + (f", {lost} of {len(values)} diverged" if lost else "")


def _entry(records: list[Record], cell: Cell, method: str, score: str) -> str:
    text = _median(records, score)
    if score == "rec" and _values(records, "rec_all"):
        text += f" / {_median(records, 'rec_all')}"
    if published := PUBLISHED[cell.table].get(method, {}).get(score):
        figure = published[TABLES[cell.table].percents.index(cell.percent)]
        text += " (nan)" if isnan(figure) else f" ({figure:.{2 if score == 'pi' else 3}f})"
    return text


def _cost(records: list[Record], method: str) -> str:
    done, parts = [record for record in records if "scores" in record], []
    if done:
        seconds, peak = median(r["wall_seconds"] for r in done), max(r["peak_megabytes"] for r in done)
        parts.append(f"{seconds:.0f} s, {peak / 1024:.1f} GB, ×{len(done)}")
    if method == "default" and (unrefined := sum(not record["refined"] for record in done)):
        parts.append(f"{unrefined} left variational")
    if failed := len(records) - len(done):
        parts.append(f"**{failed} failed**")
    return ", ".join(parts) or "–"


def _methods(results: Results, name: str) -> list[str]:
    present = {method for cell, method in results if cell.table == name}
    return [method for method in LABELS if method in present]


def table(results: Results, name: str) -> str:
    """One of the paper's tables in Markdown."""
    cells = [Cell(name, percent) for percent in TABLES[name].percents]
    lines = [["method", "score", *(f"r = {cell.percent} %" for cell in cells)], ["---"] * (2 + len(cells))]
    for method in _methods(results, name):
        columns, label = {cell: results.get((cell, method), []) for cell in cells}, f"**{LABELS[method]}**"
        for score, heading in SCORES.items():
            if score != "rec" or any(_values(records, score) for records in columns.values()):
                lines.append(
                    [label, heading, *(_entry(columns[cell], cell, method, score) for cell in cells)]
                )
                label = ""
        lines.append([label, "cost", *(_cost(records, method) for records in columns.values())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _panel(axes: Any, rollout: np.ndarray, truth: np.ndarray, ring: bool) -> None:
    if ring:
        axes.imshow(
            (rollout - truth).T, cmap="RdBu_r", vmin=-10, vmax=10, aspect="auto", interpolation="none"
        )
    else:
        axes.plot(truth[:, 0], truth[:, 2], color="0.75", linewidth=0.5)
        axes.plot(rollout[:, 0], rollout[:, 2], color="C0", linewidth=0.4)
        axes.set(xlim=(-24, 24), ylim=(0, 52))
    if (lost := np.isnan(rollout).any(1)).any():
        text = f"diverged at step {lost.argmax() + 1}"
        axes.text(0.5, 0.04, text, transform=axes.transAxes, ha="center", color="C3", fontsize=7)


def picture(results: Results, name: str, out: Path, path: Path) -> None:
    """Each method's rollout in the table's noisiest cell, where they differ most. It is the lowest finished seed's."""
    methods, cell = _methods(results, name), Cell(name, TABLES[name].percents[-1])
    rows = math.ceil(len(methods) / _COLUMNS)
    figure = Figure((9.5, 1.9 * rows), dpi=100, layout="constrained")
    for place, method in enumerate(methods, 1):
        axes = figure.add_subplot(rows, _COLUMNS, place, xticks=[], yticks=[])
        axes.set_title(LABELS[method], fontsize=9)
        if done := [record for record in results.get((cell, method), []) if "scores" in record]:
            with np.load(Job(cell, method, done[0]["seed"], out).path("npz")) as arrays:
                _panel(axes, arrays["rollout"], arrays["truth"], TABLES[name].system.ring)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    path.parent.mkdir(parents=True, exist_ok=True)
    # A small palette keeps the file light enough to commit.
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.quantize(32, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def _caption(name: str) -> str:
    level = f"At r = {TABLES[name].percents[-1]} %"
    if TABLES[name].system.ring:
        return (
            f"{level}, a forecast minus the truth: 149 steps across, 40 sites down, −10 (blue) to 10 (red)."
        )
    return f"{level}, free runs from a test start in the x–z plane, over the true sequence in grey."


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument(
        "--out", type=Path, default=RESULTS, help="the jobs' folder; default: benchmarks/results"
    )
    parser.add_argument("--page", type=Path, default=PAGE, help="pictures go in images/ beside its folder")
    options = parser.parse_args(arguments)
    if not (results := collect(options.out)):
        parser.error(f"{options.out} holds no results. Run python -m benchmarks.tables first.")
    page = options.page.read_text(encoding="utf-8") if options.page.exists() else f"{BEGIN}\n{END}\n"
    head, _, rest = page.partition(BEGIN)
    if END not in rest:
        parser.error(f"{options.page} needs a line {BEGIN} and, after it, a line {END}.")

    blocks = [NOTE]
    if any(record["quick"] for records in results.values() for record in records):
        blocks.insert(0, "**These figures come from a `--quick` smoke test and mean nothing.**")
    for name in TABLES:
        if _methods(results, name):
            image, title = f"../images/rollouts-{name}.png", TABLES[name].title
            picture(results, name, options.out, options.page.parent / image)
            blocks += [f"### {title}", table(results, name), f"![Rollouts: {title}]({image})", _caption(name)]
    body = "\n\n".join([BEGIN, *blocks, END])
    options.page.write_text(head + body + rest.partition(END)[2], encoding="utf-8")


if __name__ == "__main__":
    main()
