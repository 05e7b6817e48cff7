# %% [markdown]
# # An epidemic with counts
#
# A town of 5,000 reports a share of each day's new infections. The SIR model follows the numbers of
# susceptible (S) and infected (I) people. We write it as equations, fit the first three weeks, and forecast the
# rest of the outbreak.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
from scipy.integrate import odeint

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
pyro.set_rng_seed(0)


def infections(susceptible, infected):
    return 0.6 * susceptible * infected / 5_000


def truth(z, _):
    return -infections(*z), infections(*z) - 0.25 * z[1]


days, known = np.arange(50.0), 21
states = odeint(truth, [4_995, 5], days)
rng = np.random.default_rng(0)
new_cases = -np.diff(states[:, 0])
# Each count is of the day that ends then, so the first row has none.
counts = np.r_[np.nan, rng.poisson(0.4 * new_cases * rng.gamma(30, 1 / 30, len(new_cases)))]
data = dd.Observations(counts[:known, None], times=days[:known], names=["cases"])

# %% [markdown]
# In `params`, a distribution is a prior and a number is a constant. Early counts show little but the growth
# rate β − γ, so the prior of γ carries what is known of the illness: it lasts about four days.

# %%
sir = dd.ODE(
    """
    infections = beta * S * I / N
    S' = -infections
    I' = infections - gamma * I
    """,
    params={
        "beta": dist.LogNormal(0.0, 1.0),
        "gamma": dist.LogNormal(-1.4, 0.2),
        "reported": dist.Beta(2.0, 2.0),
        "N": 5_000,
    },
)

# %% [markdown]
# Neither state is measured. `observe` says what the channel's mean is: a share of the infections' `total` since the
# row before. `"negbin"` lets counts scatter more than Poisson's.
# `positive=True` keeps every draw of S and I above zero.

# %%
result = dd.fit(
    data,
    field=sir,
    observe={"cases": "reported * total(infections)"},
    emission="negbin",
    positive=True,
    initial={"S": "N", "I": dist.LogNormal(1.0, 1.5)},
    process_noise="none",
    progress=False,
    **({"steps": 3, "refine": False} if SHORT else {}),
)
print(result.equations(), "\ntrue: beta = 0.6, gamma = 0.25, reported = 0.4")

# %% [markdown]
# Any function of the parameters has a posterior too. Here is the reproduction number, truly 2.4.

# %%
draws = result.parameters()
print("R0, 5 % to 95 %:", (draws["beta"] / draws["gamma"]).quantile([0.05, 0.95]).values.round(2))

# %% [markdown]
# Now forecast the rest of the outbreak, and compare it with the counts that the fit has not seen.

# %%
future = result.forecast(data, len(days) - known, num_samples=20 if SHORT else 1_000)
figure, (ax, right) = plt.subplots(1, 2, figsize=(11, 4), width_ratios=[2, 1], layout="constrained")
ax.plot(days[known:], counts[known:], "C3x", label="held back")
dd.plots.forecast(future, data, ax=ax)
dd.plots.priors(result, "gamma", ax=right)
figure.savefig("epidemic.png")

# %% [markdown]
# The bands are for the reported counts, so they include the scatter of counting as well as the uncertainty of
# the parameters. About nine in ten of the red crosses should lie inside the wider band. On the right, the
# posterior of the recovery rate lies over its prior, which shows how much these counts have said about it.
