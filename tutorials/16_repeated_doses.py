# %% [markdown]
# # Repeated doses
#
# Twelve patients swallow a drug twice a day, and give a few blood samples. The assay has a proportional error, and
# cannot quantify less than 0.8 mg/L. We fit their clearances, and ask what another schedule would do for one of them.
# [Doses, totals and errors](../docs/experiments.md) has the rules.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist

import pyro_daoden as dd

SHORT = os.environ.get("PYRO_DAODEN_SHORT") == "1"  # only checks that the code runs
LIMIT, DOSE_TIMES = 0.8, np.array([0, 12, 24, 36.0])
pyro.set_rng_seed(0)
rng = np.random.default_rng(0)


def concentration(hour, clearance, volume=30.0, absorption=1.0):
    decay, since = clearance / volume, (hour - DOSE_TIMES).clip(0)
    return (
        100
        / volume
        * absorption
        / (absorption - decay)
        * (np.exp(-decay * since) - np.exp(-absorption * since)).sum()
    )


# %% [markdown]
# The table has NONMEM's layout: a row is either a dose (`AMT`) or a sample (`DV`), and `CENS` marks the samples that
# were below the limit.

# %%
events = []
for patient, clearance in enumerate(rng.lognormal(np.log(3.5), 0.25, 12)):
    events += [(patient, hour, 100, np.nan, 0) for hour in DOSE_TIMES]
    for hour in (0.5, 2, 6, 11.5, 23.5, 38, 47, 60):
        measured = concentration(hour, clearance) * rng.normal(1, 0.1)
        events.append((patient, hour, 0, max(measured, LIMIT), int(measured < LIMIT)))
table = pd.DataFrame(events, columns=["ID", "TIME", "AMT", "DV", "CENS"]).sort_values(["ID", "TIME"])
data = dd.Observations(table)
print(f"{int(data.censored.abs().sum())} of {int(data.mask.sum())} samples are below the limit")

# %% [markdown]
# `gut += AMT` is a jump: each dose arrives at once. The first line names what the assay measures, and its error is an
# expression in that.

# %%
drug = dd.ODE(
    """
    DV = blood / V
    gut' = -ka * gut
    blood' = ka * gut - CL * DV
    gut += AMT
    """,
    params={
        "ka": dist.LogNormal(0.0, 0.5),
        "CL": dd.PerSequence(dist.LogNormal(1.0, 1.0)),
        "V": dist.LogNormal(3.0, 1.0),
        "share": dist.HalfNormal(0.3),
    },
)
result = dd.fit(
    data,
    field=drug,
    initial={"gut": 0, "blood": 0},
    obs_std={"DV": "share * DV"},
    process_noise="none",
    progress=False,
    **({"posterior": "laplace"} if SHORT else {}),
)
print(result.equations(), "\ntrue: ka = 1, CL = 3.5, CL_spread = 0.25, V = 30, share = 0.1")

# %% [markdown]
# A forecast takes future doses as its controls. Here the first patient goes on as before, or takes twice as much once
# a day. The patient's own clearance comes from their samples.

# %%
patient, hours = data[:1], np.arange(60.5, 132.5, 0.5)
schedules = {"100 mg twice a day": 100 * (hours % 12 == 1), "200 mg once a day": 200 * (hours % 24 == 13)}
figure, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for ax, (name, doses) in zip(axes, schedules.items()):
    future = result.forecast(
        patient, len(hours), times=hours, controls=doses, num_samples=20 if SHORT else 300
    )
    dd.plots.forecast(future, patient, ax=ax)
    ax.axhline(LIMIT, color="grey", linestyle=":")
    ax.set(xlabel=f"hours, with {name}", ylabel="mg/L")
figure.savefig("repeated_doses.png")

# %% [markdown]
# Both schedules give the same daily amount. Once a day, the peaks are higher and the troughs fall far below the dotted
# limit.
