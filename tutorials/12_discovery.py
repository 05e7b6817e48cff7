# %% [markdown]
# # Discovering equations
#
# A pendulum is released near its top: angle' = speed, speed' = −2 sin(angle) − 0.1 speed. We give `discover` its
# noisy record, with a fifth of the values missing, and tell it nothing of that form.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pyro
from scipy.integrate import odeint

import pyro_daoden as dd

pyro.set_rng_seed(0)


def truth(z, t):
    return z[1], -2 * np.sin(z[0]) - 0.1 * z[1]


rng, times = np.random.default_rng(0), 0.1 * np.arange(200)
values = rng.normal(odeint(truth, [2.8, 0], times), 0.05)
values[rng.random(values.shape) < 0.2] = np.nan
data = dd.Observations(values, times=times, names=["angle", "speed"])

result = dd.discover(data, progress=False)
print(result.equations())

# %% [markdown]
# ## How sure is it?
#
# Each term has a probability, and the next best models are kept. A forecast divides its draws among them.

# %%
print(result.equations().table)
print(result.candidates[1])

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
dd.plots.forecast(result.forecast(data, 100), data, ax=ax)
figure.savefig("discovery.png")

# %% [markdown]
# ## A record that cannot tell
#
# Small swings say little about the sine, since it is nearly a line there. The search then takes the simplest form that
# fits, and that form holds only for such swings. No probability warns of what the data never visit.

# %%
small = rng.normal(odeint(truth, [0.2, 0], times), 0.01)
print(dd.discover(dd.Observations(small, times=times, names=data.names), progress=False).equations())

# %% [markdown]
# ## From here on, it is your model
#
# The equations convert to an `ODE`, whose text and priors you can edit and pass to `fit`.

# %%
ode = result.equations().ode()
print(ode.text)
print(ode.params)
