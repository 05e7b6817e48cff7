# %% [markdown]
# # What does the textbook model lack?
#
# Hares and lynxes are counted for twenty years, with some counts lost. In this simulation the hares also compete for
# food, which the equations of Lotka and Volterra leave out. We fit those, watch them fail, and ask what is missing.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
from scipy.integrate import odeint

import pyro_daoden as dd

pyro.set_rng_seed(0)


def truth(z, t):
    hare, lynx = z
    return hare * (1 - hare / 1_500) - 0.01 * hare * lynx, 0.004 * hare * lynx - 0.8 * lynx


rng, years = np.random.default_rng(0), np.arange(60) / 3
counts = rng.poisson(odeint(truth, [600, 40], years)).astype(float)
counts[rng.random(counts.shape) < 0.2] = np.nan
data = dd.Observations(counts, times=years, names=["hare", "lynx"])

# %% [markdown]
# ## The textbook model fails its checks
#
# Its cycles keep their size for ever, while those of the data die down.

# %%
rate, encounter = dist.LogNormal(0.0, 1.0), dist.LogNormal(-5.0, 1.0)
textbook = dd.ODE(
    """
    hare' = birth * hare - loss * hare * lynx
    lynx' = gain * hare * lynx - death * lynx
    """,
    params={"birth": rate, "loss": encounter, "gain": encounter, "death": rate},
)
first = dd.fit(data, field=textbook, emission="poisson", process_noise="none", progress=False)
first_checks = first.summary()
print(first_checks)

# %% [markdown]
# ## Ask what is missing
#
# `discover` tries terms in both equations, and fits the four known parameters anew with each. It takes the emission as
# `fit` does. The true term is −0.00067 hare².

# %%
mended = dd.discover(data, physics=textbook, emission="poisson", progress=False)
print(mended.equations())
print(mended.equations().table)

# %% [markdown]
# ## The mended model passes

# %%
mended_checks = mended.summary()
print(mended_checks)

figure, axes = plt.subplots(2, figsize=(8, 5), layout="constrained", sharex=True, sharey=True)
for ax, result, title in zip(axes, (first, mended), ("The textbook's equations", "With the missing term")):
    dd.plots.forecast(result.forecast(data, 30, widen=False), data, ax=ax)
    ax.set_title(title)
figure.savefig("missing_term.png")

# %% [markdown]
# The probability says that this term beats the others on offer. It does not say why it is there.
