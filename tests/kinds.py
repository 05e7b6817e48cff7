"""A small fit of every kind, and the numbers that a saved copy must keep giving.

It uses the public interface alone, so it runs under the release whose files it is to write.
"""

import inspect
import warnings

import numpy as np
import pyro.distributions as dist
import torch
from pyro.nn import PyroModule, PyroSample

import pyro_daoden as dd

SMALL = {"steps": 60, "hidden_size": 4, "progress": False}


class Pull(PyroModule):
    def __init__(self):
        super().__init__()
        self.rate = PyroSample(dist.LogNormal(0.0, 1.0))

    def forward(self, z):
        return self.rate * (3 - z)


def spiral(channels=2, push=False):
    """Ten damped oscillations around 3, with a fifth of the values missing."""
    rng, times = np.random.default_rng(0), 0.2 * np.arange(16)[:, None]
    phase = rng.uniform(0, 6, (10, 1, 1)) + np.arange(channels)
    values = 3 + np.exp(-0.2 * times) * np.sin(1.5 * times + phase) + rng.normal(0, 0.05, (10, 16, channels))
    values[rng.random(values.shape) < 0.2] = np.nan
    return dd.Observations(values, dt=0.2, controls=rng.normal(size=(10, 16, 1)) if push else None)


def relaxing():
    rng, times = np.random.default_rng(0), 0.2 * np.arange(16)[:, None]
    values = 3 + rng.uniform(-2, 2, (10, 1, 1)) * np.exp(-0.7 * times) + rng.normal(0, 0.05, (10, 16, 1))
    return dd.Observations(values, dt=0.2)


#: Per kind: the data, and the options of `fit`.
KINDS = {
    "full": (spiral, {"refine": True}),
    "variational": (spiral, {"refine": False, "process_noise": "network"}),
    "iwae": (spiral, {"refine": False, "objective": "iwae"}),
    "fivo": (spiral, {"refine": False, "objective": "fivo", "emission": "student"}),
    "map": (spiral, {"method": "map"}),
    "determ": (spiral, {"method": "determ"}),
    "enks": (spiral, {"method": "enks", "steps": 5}),
    "ring": (lambda: spiral(6), {"refine": True, "field": "conv"}),
    "mlp": (spiral, {"refine": True, "field": "mlp"}),
    "hidden": (lambda: spiral(1), {"refine": True, "state_dim": 2, "degree": 1, "dtype": torch.float64}),
    "controls": (lambda: spiral(push=True), {"refine": True, "degree": 1}),
    "operator": (lambda: spiral(4), {"refine": True, "state_dim": 2}),
    "priors": (relaxing, {"refine": True, "emission": "lognormal"}),
}


def decays():
    """Four subjects, each with its own rate."""
    rng, hours = np.random.default_rng(0), np.arange(6.0)
    levels = 10 * np.exp(-rng.lognormal(-1.0, 0.3, (4, 1)) * hours) * rng.lognormal(0, 0.03, (4, 6))
    return dd.Observations(levels[..., None], times=hours, names=["C"])


def counts():
    means = 200 * np.exp(-0.3 * np.arange(8.0))
    return dd.Observations(
        np.random.default_rng(0).poisson(means, (3, 8))[..., None], dt=1.0, names=["cases"]
    )


def smoothly_pushed():
    data = spiral(push=True)
    return dd.Observations(data.values, dt=0.2, controls=data.controls, interpolation="cubic")


def wandering():
    """A random walk around 3 whose steps grow with its level."""
    rng, z = np.random.default_rng(0), np.full(400, 3.0)
    for time in range(1, len(z)):
        z[time] = (z[time - 1] + 0.1 * (3 - z[time - 1])) * rng.lognormal(0, 0.2)
    return dd.Observations(z[:, None], dt=0.1)


def _decay(prior):
    return dd.ODE("C' = -k * C", params={"k": prior})


_RATE = dist.LogNormal(-1.0, 1.0)
#: The kinds that format 1 did not have.
LATER_KINDS = {
    "ode": (
        decays,
        {"refine": True, "field": _decay(_RATE), "process_noise": dist.HalfNormal(1.0), "name": "kept"},
    ),
    "effects": (
        decays,
        {
            "refine": True,
            "field": _decay(dd.PerSequence(_RATE)),
            "operator": [[1.0]],
            "emission": "lognormal",
        },
    ),
    "counts": (
        counts,
        {
            "refine": True,
            "field": _decay(_RATE),
            "observe": {"cases": "50 * C"},
            "emission": "negbin",
            "initial": {"C": dist.LogNormal(1.0, 1.0)},
            "process_noise": "none",
        },
    ),
    "physics": (relaxing, {"refine": True, "physics": dd.ODE("x1' = 0.5 * (3 - x1)"), "degree": 1}),
    "spline": (smoothly_pushed, {"refine": True, "degree": 1}),
    "law": (wandering, {"discover": True, "terms": ["1", "x1"]}),
}


def fitted(kind):
    """A new fit of this kind."""
    make, options = (KINDS | LATER_KINDS)[kind]
    if options.get("discover"):
        return dd.discover(make(), terms=options["terms"], progress=False)
    # Draws of the posterior make a file large, so one kind alone has them.
    gaussian = {"posterior": "laplace"} if options.get("refine") and kind != "ode" else {}
    return dd.fit(make(), **SMALL | gaussian | options | own_parts(kind))


#: Per checkpoint: the options of a run that was stopped half way.
CHECKPOINTS = {
    "svi": {"refine": False, "obs_std": 0.05},
    "em": {"method": "enks", "steps": 6},
}
LATER_CHECKPOINTS = {"refinement": {"refine": True, "degree": 1}}


def own_parts(kind):
    """What `fit` and `load` are given."""
    return {"field": Pull(), "initial": dist.Normal(3.0, 2.0)} if kind == "priors" else {}


def numbers(kind, result, paths=1000, count=500):
    """What a user reads off a fit. The error bars of a fit that is not refined are not stored."""
    data, states = result.data[:2, :16], result.reconstruct(result.data[:1], num_samples=1).sizes["state"]
    controls = np.ones((4, 1)) if data.control_names else None
    # Some of these short fits have correlated errors. The first release stored the model's own forecast.
    unwidened = {"widen": False} if "widen" in inspect.signature(result.forecast).parameters else {}
    start = np.full(states, 0.5 if kind == "operator" else 3.5)
    with warnings.catch_warnings(), torch.random.fork_rng():
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        draws = result.reconstruct(data, num_samples=paths).values[:, :, ::5]
        # Each draw has its own coefficients, which is slow. Copies of the data give more forecasts for as many.
        copies = data[np.tile(np.arange(len(data)), 4)]
        future = result.forecast(copies, 4, num_samples=count, controls=controls, **unwidened).values[
            :, :, -1
        ]
        future = future.reshape(4 * count, len(data), -1)
        found = {
            "rollout": result.simulate(start, 4, controls=controls).values,
            "obs_std": result.model.emission.noise_std.detach().numpy(),
            "process_std": result.model.transition.noise.level().detach().numpy(),
            "loss": np.array(result.history.get("loss", []))[-3:],
            "states": draws.mean(0),
            "states_sd": draws.std(0),
            "forecast": np.nanmean(future, 0),
            "forecast_sd": np.nanstd(future, 0),
        }
        if kind != "mlp":
            table = result.equations().table
            found |= {"coefficients": table["mean"]} | ({"sd": table.sd} if result.refined else {})
    return {name: np.asarray(value, float).tolist() for name, value in found.items()}
