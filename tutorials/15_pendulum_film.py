# %% [markdown]
# # A film of a pendulum
#
# Each reading is a picture of 16 × 16 pixels, and nobody tells the model that an angle lies behind them. It learns a
# few *latent* states, a network for their equations, and another that draws the picture. This tutorial does that under
# the ELBO, IWAE and FIVO, and forecasts new films from their first frames. [Networks](../docs/networks.md) explains
# the training.

# %%
import os
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
SEEN, AHEAD = 10, 30  # frames; a swing there and back takes about 35

train = dd.systems.pendulum_film(12 if SHORT else 60, 50)
test = dd.systems.pendulum_film(2 if SHORT else 20, SEEN + AHEAD, seed=1)
print(train.data.shape)  # (sequence, time, pixel)

# %% [markdown]
# A pendulum has two states. Ask for four, since spare ones let the networks untangle a poor first guess.

# %%
fits, seconds = {}, {}
for objective in ("elbo", "iwae", "fivo"):
    start = time.process_time()
    fits[objective] = dd.fit(
        train.data, state_dim=4, field="mlp", objective=objective, steps=4 if SHORT else None, progress=False
    )
    seconds[objective] = time.process_time() - start

# %% [markdown]
# The objectives' losses are different quantities, so compare forecasts. The pixels' noise is 0.05, and no forecast can
# have a smaller error. A model that has learned no motion would give the mean picture.

# %%
brief = {"num_samples": 2, "widen": False} if SHORT else {}
future = test.data.values.numpy()[:, SEEN:]
draws = {name: result.forecast(test.data[:, :SEEN], AHEAD, **brief).values for name, result in fits.items()}
rows = {"mean picture": {"error": np.sqrt(np.mean((train.data.values.numpy().mean((0, 1)) - future) ** 2))}}
for name, own in draws.items():
    low, high = np.quantile(own, [0.05, 0.95], axis=0)
    rows[name] = {
        "error": np.sqrt(np.mean((own.mean(0) - future) ** 2)),
        "90% coverage": np.mean((low < future) & (future < high)),
        "seconds": seconds[name],
    }
print(pd.DataFrame(rows).T.round(3).to_string())

# %%
film = int(np.abs(test.states[..., 0]).max(1).argmax())  # the widest swing
strips = {"readings": future[film]} | {name.upper(): own.mean(0)[film] for name, own in draws.items()}
frames = range(2, AHEAD, 3)
figure, axes = plt.subplots(len(strips), len(frames), figsize=(11, 4.6), layout="constrained")
for row, (name, strip) in zip(axes, strips.items()):
    row[0].set_ylabel(name)
    for ax, frame in zip(row, frames):
        ax.imshow(strip[frame].reshape(16, 16), cmap="gray_r", vmin=0, vmax=1)
        ax.set(xticks=[], yticks=[], title=f"+{frame + 1}" if name == "readings" else "")
figure.savefig("pendulum_film.png")

# %% [markdown]
# The first row is the film as it went on, and the others are mean forecasts. A blurred bob would say that the model is
# unsure where it is.
#
# The states have coordinates of their own. To see what they stand for, colour them by the true angle and velocity.

# %%
states = fits["elbo"].reconstruct(test.data, num_samples=10).mean("draw").values.reshape(-1, 4)
centred = states - states.mean(0)
plane = centred @ np.linalg.svd(centred, full_matrices=False).Vh[:2].T
figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for ax, truth, name in zip(axes, test.states.reshape(-1, 2).T, ("angle", "angular velocity")):
    figure.colorbar(ax.scatter(*plane.T, c=truth, s=8, cmap="coolwarm"), label=f"true {name}")
    ax.set(xlabel="first principal component of the states", ylabel="second")
figure.savefig("pendulum_states.png")

# %% [markdown]
# Each swing is a loop, with the angle along one direction and the velocity along the other. That is the pendulum's
# phase portrait, learned from pixels.
