# %% [markdown]
# # States that predict an outcome, and a what-if forecast
#
# Two hundred patients have a marker of inflammation, which the body produces and clears, and which wanders at random.
# It is measured noisily, on half of twelve days. Whether a patient relapses depends on the true level on the last day.
#
# We put the state-space model inside a larger Pyro model that has the outcome too, and then ask what a drug that
# doubles the clearance would do.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Predictive
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
pyro.set_rng_seed(0)

rng, patients, decay = np.random.default_rng(0), 20 if SHORT else 200, np.exp(-0.2)
levels = rng.normal(10, 2, (patients, 12, 1))
for day in range(1, 12):
    levels[:, day] = 10 + decay * (levels[:, day - 1] - 10) + (1 - decay**2) ** 0.5 * (levels[:, day] - 10)
readings = np.where(rng.random(levels.shape) < 0.5, np.nan, rng.normal(levels, 1.0))
data = dd.Observations(readings, dt=1.0, names=["marker"])
relapsed = torch.tensor(rng.logistic(size=patients) < levels[:, -1, 0] - 10).float()  # a slope of 1

# %% [markdown]
# `model.sample` hands over the states. They may have particles as a leading dimension, so we index them from the
# right. `batch.plate` yields each patient's row in the whole data set, and scales a minibatch up to that.

# %%
marker = dd.ODE(
    "marker' = production - clearance * marker",
    params={"production": dist.LogNormal(0.5, 1.0), "clearance": dist.LogNormal(-1.5, 1.0)},
)
model = dd.StateSpaceModel.for_data(data, field=marker, obs_std=1.0)


def risk_priors():
    return pyro.sample("intercept", dist.Normal(0.0, 2.0)), pyro.sample("slope", dist.Normal(0.0, 2.0))


def with_outcome(batch):
    intercept, slope = risk_priors()
    last_level = model.sample(batch).z[..., -1, 0]
    with batch.plate("outcomes") as rows:
        pyro.sample(
            "relapse", dist.Bernoulli(logits=intercept + slope * (last_level - 10)), obs=relapsed[rows]
        )


# %% [markdown]
# The guide of the states reads the marker alone. Under the ELBO, that would draw the slope toward zero, as noise in a
# regressor does. FIVO weighs each particle by the outcome too, which removes most of that bias.

# %%
risk_guide = AutoNormal(risk_priors)
state_guide = dd.BiLSTMGuide(model, parameter_guide=AutoNormal(model.priors))


def guide(batch):
    risk_guide()
    state_guide(batch)


svi = SVI(with_outcome, guide, ClippedAdam({"lr": 0.02, "lrd": 0.998}), dd.FIVO(32))
for _ in range(1 if SHORT else 250):
    for batch in data.batches(50):
        svi.step(batch)
risk = Predictive(risk_priors, guide=risk_guide, num_samples=200)()
print(f"slope {risk['slope'].mean():.2f} ± {risk['slope'].std():.2f}")

# %% [markdown]
# `Fit` takes the state-space model and its guide. In a forecast, `params` changes a parameter from the end of the data
# on, while the present level is still inferred under the fitted one. A function acts on each draw, so the parameter
# keeps its uncertainty. We ask for the level itself, without the noise of a reading.

# %%
result = dd.Fit(model, state_guide, objective="fivo", data=data).refine()
print(result.equations())
patient = data[int(np.nan_to_num(readings[:, -1, 0]).argmax())]  # the one with the highest last reading
scenarios = {"as it is": {}, "with the drug": {"clearance": lambda clearance: 2 * clearance}}

figure, axes = plt.subplots(1, 2, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, (name, params) in zip(axes, scenarios.items()):
    future = result.forecast(patient, 7, num_samples=200, params=params | {"obs_std": 0.0})
    level = torch.tensor(future.values[:, 0, -1, 0])
    chance = torch.sigmoid(risk["intercept"].flatten() + risk["slope"].flatten() * (level - 10)).mean()
    dd.plots.forecast(future, patient, ax=ax)
    ax.set_title(f"{name}: a risk of {chance:.0%} in a week", pad=24)
figure.savefig("outcomes.png")

# %% [markdown]
# Left alone, the patient drifts back to the usual level of 10. With twice the clearance, the level falls toward 5, and
# the risk with it. That holds only if the marker causes the relapse, which these data cannot show.
