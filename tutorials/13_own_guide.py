# %% [markdown]
# # Your own guide and your own ELBO
#
# A guide is any Pyro program that samples the states `z`. Here we write one, train it under a loss of our own, and
# hand it to `Fit`. [The model in Pyro](../docs/pyro.md) has the rules that it follows.
#
# The data are 64 records of a particle in a well, dx = −x dt + 0.5 dW, read with a noise of 0.1. The sensor is off
# for ten steps in the middle.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI
from pyro.optim import ClippedAdam
from torch import nn

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
pyro.set_rng_seed(0)

rng, decay = np.random.default_rng(0), np.exp(-0.1)
states = rng.normal(0, 0.5 / 2**0.5, (64, 50, 1))
for k in range(1, 50):
    states[:, k] = decay * states[:, k - 1] + (1 - decay**2) ** 0.5 * states[:, k]
readings = rng.normal(states, 0.1)
readings[:, 20:30] = np.nan
data = dd.Observations(readings, dt=0.1, names=["x"])

# %% [markdown]
# The guide reads the values and their mask with a GRU, and treats the times as independent. `batch.plate()` scales a
# minibatch up to the whole data set, as the model does.


# %%
class MeanField(nn.Module):
    def __init__(self):
        super().__init__()
        self.gru = nn.GRU(2, 16, batch_first=True, bidirectional=True)
        self.head = nn.Linear(32, 2)

    def forward(self, batch):
        pyro.module("mean_field", self)
        x = batch.values.nan_to_num().float()
        hidden, _ = self.gru(torch.cat([x, batch.mask], -1))
        shift, log_sd = self.head(hidden).chunk(2, -1)
        with batch.plate():
            pyro.sample("z", dist.Normal(x + shift, 0.1 * log_sd.exp()).to_event(2))


# %% [markdown]
# `differentiable_terms` gives the ELBO's three parts for each sequence and time. Our loss puts a weight β on the
# KL term, which we raise to one over the first half of training.


# %%
def annealed_elbo(model, guide, batch, beta):
    terms = dd.IWAE(1).differentiable_terms(model, guide, batch)
    kl = -(terms.transition + terms.entropy)
    return -(terms.scale * (terms.emission - beta * kl)).sum() - terms.other


model = dd.StateSpaceModel.for_data(data, degree=1)
guide = MeanField()
svi = SVI(model, guide, ClippedAdam({"lr": 1e-2, "lrd": 0.998}), annealed_elbo)
epochs = 2 if SHORT else 150
for epoch in range(epochs):
    for batch in data.batches(16):
        svi.step(batch, beta=min(1.0, 0.5 + epoch / epochs))

# %% [markdown]
# `Fit` takes the guide as it is. Independent times are a poor posterior for a smooth path, and that biases the
# noise levels. `refine` starts from the guide's answer, and removes the bias.

# %%
variational = dd.Fit(model, guide, data=data)
refined = variational.refine()
for name, result in (("variational", variational), ("refined", refined)):
    means = result.parameters().mean()
    print(f"{name}: process_std {means['process_std']:.2f}, obs_std {means['obs_std']:.3f}")
print(refined.equations())

# %% [markdown]
# The same terms show where a guide loses. We compare the ELBO of each time with that of the refined fit's smoother.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
for name, result in (("our guide", variational), ("the smoother", refined)):
    with torch.no_grad():
        terms = dd.IWAE(1).differentiable_terms(result.model, result.guide, data)
    elbo = (terms.emission + terms.transition + terms.entropy).mean(0)
    left.plot(data.times[0], elbo.cumsum(0), label=name)
left.set(xlabel="time", ylabel="ELBO per sequence, so far")
left.legend()
right.plot(data.times[0], states[0], "C3--", linewidth=1, label="true")
dd.plots.reconstruction(variational.reconstruct(data[:1]), data[:1], ax=right)
figure.savefig("own_guide.png")

# %% [markdown]
# Our guide falls behind in the gap, where neighbouring states are most strongly correlated. For the same reason its
# band on the right is too narrow there. To keep the model's correlations and change only the network, use
# [`BiLSTMGuide(model, encoder=...)`](../docs/pyro.md#your-own-encoder).
