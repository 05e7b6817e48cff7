"""dynestyx's half of `benchmarks.beside_dynestyx`: `python dynestyx_nuts.py RECORD.npz DRAWS.npz`.

It runs in an environment of its own (`pip install dynestyx==0.7.1`), and imports nothing of this project.
"""

import os
import sys
import time

# Before JAX loads. XLA sizes its thread pools by the cores that it may use, whatever its flags say.
os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import dynestyx as dsx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from dynestyx.inference.configs.filter import ContinuousTimeEKFConfig
from numpyro.infer import NUTS

WARM_UP, DRAWS = 100, 100


def model(record):
    bounds = zip(record["names"].tolist(), record["bounds"])
    sigma, rho, beta = (numpyro.sample(name, dist.Uniform(*ends)) for name, ends in bounds)

    def drift(state, controls, t):
        x, y, z = state
        return jnp.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z])

    eye = jnp.eye(3)
    dynamics = dsx.DynamicalModel(
        initial_condition=dist.MultivariateNormal(
            jnp.asarray(record["first_mean"]), jnp.diag(record["first_std"] ** 2)
        ),
        state_evolution=dsx.ContinuousTimeStateEvolution(drift=drift, diffusion=dsx.FullDiffusion(eye)),
        observation_model=dsx.LinearGaussianObservation(H=eye, R=eye),
    )
    with dsx.Filter(filter_config=ContinuousTimeEKFConfig()):
        dsx.sample("f", dynamics, obs_times=record["times"], obs_values=record["values"])


def main(source, target):
    record = dict(np.load(source))
    record |= {name: jnp.asarray(record[name]) for name in ("times", "values")}
    kernel = NUTS(lambda: model(record))
    # The kernel is stepped by hand, since `MCMC.run` compiles and samples in one call.
    state = kernel.init(jax.random.PRNGKey(int(record["seed"])), WARM_UP, None, (), {})
    step = jax.jit(lambda state: kernel.sample(state, (), {})).lower(state).compile()
    states, clock = [], [time.process_time()]
    for _ in range(WARM_UP + DRAWS):
        state = jax.block_until_ready(step(state))
        states.append(state)
        clock.append(time.process_time())
    constrain = kernel.postprocess_fn((), {})
    kept = jax.tree.map(lambda *draws: jnp.stack(draws), *(state.z for state in states[WARM_UP:]))
    draws = jax.vmap(constrain)(kept)
    np.savez(
        target,
        draws=np.stack([draws[name] for name in record["names"].tolist()], -1)[None],
        seconds=clock[-1] - clock[0],
        warm_up_seconds=clock[WARM_UP] - clock[0],
        divergences=sum(bool(state.diverging) for state in states[WARM_UP:]),
        version=dsx.__version__,
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
