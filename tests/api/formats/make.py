"""Write the current format's sample: `python tests/api/formats/make.py`.

Run it once for each new format version. The samples of released versions must never change.
"""

import json
from pathlib import Path

import torch

import pyro_daoden as dd
from pyro_daoden.io.saving import FORMAT_VERSION

if __name__ == "__main__":
    path = Path(__file__).with_name(f"v{FORMAT_VERSION}.pt")
    data, states, _ = dd.systems.lorenz63(10, 40, noise=0.05, missing=0.1)
    result = dd.fit(data, steps=100, hidden_size=4, refine=True, progress=False)
    result.save(path)
    assert result.refined and path.stat().st_size < 100_000

    values, table = torch.tensor(states[:1, :8]), result.equations().table
    numbers = {
        "start": states[0, 0],
        "rollout": result.simulate(states[0, 0], 5).values,
        "coefficients": table["mean"].to_numpy(),
        "sd": table.sd.to_numpy(),
        "values": values,
        "guide": result.guide.start.posteriors([result.guide.central()], result.model.prepare(values), 1)[
            0
        ].mean_path(),
    }
    lines = (f' "{name}": {json.dumps(value.tolist())}' for name, value in numbers.items())
    path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
