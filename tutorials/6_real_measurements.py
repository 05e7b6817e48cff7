# %% [markdown]
# # Real measurements
#
# The Hudson's Bay Company's lynx and hare pelts of 1900–1920 are 21 yearly rows, with an unknown noise
# level. We fit them first without any theory, and then with the Lotka–Volterra equations.
#
# Get `hudson-bay-lynx-hare.csv` from `knitr/lotka-volterra` in <https://github.com/stan-dev/example-models>
# and put it in `FOLDER/lynx_hare/`. Pass `FOLDER` as this script's argument, or set `PYRO_DAODEN_DATA`.

# %%
import os
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroSample

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
pyro.set_rng_seed(0)

arguments = [] if "ipykernel" in sys.modules else sys.argv[1:]  # in a notebook they are the kernel's
folder = Path(arguments[0] if arguments else os.environ.get("PYRO_DAODEN_DATA", "."))
path = folder / "lynx_hare" / "hudson-bay-lynx-hare.csv"
if not path.is_file():
    sys.exit(f"{path} is missing. The top of this tutorial says where to get it.")

# %% [markdown]
# `read` skips the comments above the header and takes `Year` as the time. The counts are in thousands.

# %%
data = dd.read(path, columns=["hare", "lynx"])
print(data)

# %% [markdown]
# Counts are positive and their errors grow with their size, so the emission is log-normal. The default
# quadratic field has 12 coefficients for these 42 values: read its error bars, and do not take the choice
# of terms for a discovery. With so few values the checks, too, reveal only gross faults.

# %%
effort = {"steps": 3, "refine": False} if SHORT else {"steps": 500}
generic = dd.fit(data, emission="lognormal", progress=False, **effort)
print(generic.equations(sparse=True))
print(generic.summary())

# %% [markdown]
# Theory leaves four constants: hare' = (α − β · lynx) · hare and lynx' = (δ · hare − γ) · lynx. The priors
# say that they are positive, with rates near one a year and populations in the tens of thousands.


# %%
class LotkaVolterra(PyroModule):
    def __init__(self):
        super().__init__()
        self.alpha = PyroSample(dist.LogNormal(0.0, 0.5))
        self.beta = PyroSample(dist.LogNormal(-3.0, 1.0))
        self.gamma = PyroSample(dist.LogNormal(0.0, 0.5))
        self.delta = PyroSample(dist.LogNormal(-3.0, 1.0))

    def forward(self, z):
        hare, lynx = z.unbind(-1)
        return z * torch.stack([self.alpha - self.beta * lynx, self.delta * hare - self.gamma], -1)


theory = dd.fit(
    data,
    field=LotkaVolterra(),
    emission="lognormal",
    initial=dist.LogNormal(2.3, 1.0),
    progress=False,
    **effort,
)
print(theory)
print(theory.equations())

# %% [markdown]
# For comparison, posteriordb's MCMC reference has α = 0.547 ± 0.063, β = 0.0278 ± 0.0042, γ = 0.800 ± 0.089
# and δ = 0.0241 ± 0.0035. Its priors are similar, but it allows no process noise, which we left free.
#
# Forecasts continue the file's own years. They carry the uncertainty of the states, the coefficients and
# the noise. A polynomial can blow up away from the data; a warning counts the draws that do. The
# orange line is the reconstruction, which `between` follows through each year.

# %%
draws = 20 if SHORT else 300
figure, axes = plt.subplots(2, 2, figsize=(15, 7), sharex=True, layout="constrained")
for (title, result), row in zip({"quadratic": generic, "Lotka–Volterra": theory}.items(), axes):
    past = result.reconstruct(data, num_samples=draws, between=5)
    future = result.forecast(data, 12, num_samples=draws)
    for name, ax in zip(data.names, row):
        dd.plots.forecast(future, data, channel=name, ax=ax)
        ax.plot(past["time"], past.sel(sequence=0, state=name).median("draw"), "C1")
        ax.set(ylabel=f"{name}, {title}", ylim=(0, 130))
figure.savefig("real_measurements.png")

# %% [markdown]
# The first fit needs no Python:
#
# ```sh
# pyro-daoden fit hudson-bay-lynx-hare.csv --emission lognormal --sparse --out pelts.pt
# pyro-daoden forecast pelts.pt hudson-bay-lynx-hare.csv --steps 12
# ```
