"""Set the panel's results beside recorded ones."""

import json

import numpy as np
import pandas as pd

DEVIATIONS = 2.0  # of the recorded seeds, beyond which a score has changed
ROUNDING = 0.01  # relative: a score that all seeds agree on still differs by processor


def read(path):
    """The lines of a file of results."""
    return [json.loads(line) for line in path.read_text().splitlines()]


def _by_seed(lines, row):
    """A row's figures, as `(seed, figure)`."""
    own = {
        line["seed"]: line["scores"] | {"seconds": line["seconds"]} for line in lines if line["row"] == row
    }
    return pd.DataFrame.from_dict(own, orient="index")


def _verdict(now, before, noise):
    if np.isnan(now) and not np.isnan(before):
        return "worse"
    margin = max(DEVIATIONS * np.nan_to_num(noise), ROUNDING * abs(before))
    return "worse" if now > before + margin else "better" if now < before - margin else ""


def compare(found, recorded):
    """Each figure's mean now and before, and the recorded seeds' standard deviation. Lower is better throughout.

    A seed also draws the data, so the same seeds are compared where they were recorded. Times get no verdict, since
    they depend on the machine.
    """
    table = {}
    for row in dict.fromkeys(line["row"] for line in found):
        now, before = _by_seed(found, row), _by_seed(recorded, row)
        now, before = now.align(before, axis=1)
        paired = before.loc[now.index] if now.index.isin(before.index).all() else before
        for figure in now:
            values = now[figure].mean(skipna=False), paired[figure].mean(), before[figure].std()
            table[row, figure] = *values, "" if figure == "seconds" else _verdict(*values)
    return pd.DataFrame(
        table.values(), pd.MultiIndex.from_tuples(table), ["now", "before", "noise", "verdict"]
    )
