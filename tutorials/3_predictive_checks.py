# %% [markdown]
# # Posterior predictive checks in ArviZ
#
# We fit a right and a wrong model to the Van der Pol oscillator, x' = v and v' = 2 (1 − x²) v − x, and see
# which checks tell them apart. The term x² v is cubic, so the default quadratic field cannot express it.
#
# This needs ArviZ: `pip install arviz`.

# %%
import os

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pyro
from scipy.integrate import odeint

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
pyro.set_rng_seed(0)
rng = np.random.default_rng(0)


def van_der_pol(z, _):
    return z[1], 2 * (1 - z[0] ** 2) * z[1] - z[0]


starts = rng.normal(0, 1.5, (6 if SHORT else 24, 2))
states = np.stack([odeint(van_der_pol, start, 0.1 * np.arange(30 if SHORT else 100)) for start in starts])
values = rng.normal(states, 0.2)
values[rng.random(values.shape) < 0.2] = np.nan
everything = dd.Observations(values, dt=0.1, names=["x", "v"])
test, train = everything[:4], everything[4:]

effort = {"steps": 3, "refine": False} if SHORT else {"steps": 500}
fits = {
    "quadratic": dd.fit(train, obs_std=0.2, progress=False, **effort),
    "cubic": dd.fit(train, degree=3, obs_std=0.2, progress=False, **effort),
}

# %% [markdown]
# `to_arviz` exports the posterior, the prior, their predictives and the pointwise log-likelihood. The draws
# are independent and form one chain, so R-hat and effective sample sizes have nothing to say. The
# prior draws are free runs of the learned field, and a warning counts any that diverge.

# %%
exports = {name: result.to_arviz(test, num_samples=40 if SHORT else 500) for name, result in fits.items()}
print(
    az.summary(exports["cubic"], var_names="z", coords={"sequence": [0], "state": ["x"]}, kind="stats").head(
        3
    )
)

# %% [markdown]
# The usual check compares the data with *replicates*, which are data sets simulated from the fit. Those of
# `posterior_predictive` scatter around states that have seen the data, so they flatter both models.
# Free-running replicates keep only the first state, and then the dynamics have to do the work.

# %%
figure, axes = plt.subplots(2, 2, figsize=(11, 6), sharex=True, sharey=True, layout="constrained")
for (name, result), (left, right) in zip(fits.items(), axes):
    smoothed = exports[name].sel(sequence=0, channel="v").posterior_predictive["x"].isel(chain=0)
    free = result.replicate(test, free_running=True).sel(sequence=0, channel="v")
    for ax, draws, kind in ((left, smoothed, "posterior predictive"), (right, free, "free-running")):
        ax.plot(draws["time"], draws[:30].T, "C0.", alpha=0.15, markersize=4)
        ax.plot(test.times[0], test.values[0, :, 1], "k.")
        ax.set(title=f"{name} field: {kind}", xlabel="time", ylabel="v", ylim=(-6, 6))
        ax.label_outer()
figure.savefig("replicates.png")

# %% [markdown]
# The black dots are the data, and the blue ones are replicates. In the left column the two models look equally
# good. In the right column, only the cubic field still follows the data.

# %% [markdown]
# ArviZ's own density check is a weak one for the same reason: even the wrong model comes close. The
# leave-one-out check LOO-PIT is fairer, since it ranks each value among replicates that have not seen it. If
# the ranks are uniform, its curve stays inside the band around zero, and the quadratic model's does not. Both
# checks see only the observed values, so the gaps need no care.

# %%
wrong = exports["quadratic"]
if az.__version__.startswith("0."):
    az.plot_ppc(wrong.sel(channel=["v"]), num_pp_samples=20).figure.savefig("ppc.png")
    az.plot_loo_pit(wrong, y="x", ecdf=True).figure.savefig("loo_pit.png")
else:
    az.plot_ppc_dist(wrong.sel(channel=["v"]), num_samples=20).savefig("ppc.png")
    az.plot_loo_pit(wrong).savefig("loo_pit.png")

# %% [markdown]
# LOO leaves out one value while its neighbours in time stay. It measures how well a model fills a gap, not
# how well it forecasts. Take a warning about the Pareto shape seriously: if `obs_std` is learned, a wrong
# model can shrink it until each value pins down its own state, and LOO may then rank that model first.
# `backtest` measures forecasts, and has no such weakness.

# %%
print(az.compare(exports).iloc[:, :5])
for name, result in fits.items():
    print(f"\n{name}\n{result.backtest(test, [1, 10]).round(2)}")

# %% [markdown]
# `summary` runs the checks that can fail: predictions from the past alone, withheld values and free runs.

# %%
for name, result in fits.items():
    print(f"\n{name}: {result.summary()}")
