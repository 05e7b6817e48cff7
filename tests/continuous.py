"""Exact answers for a linear diffusion that is read at any times. They use nothing from the library."""

from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from scipy.linalg import expm
from scipy.stats import multivariate_normal

import pyro_daoden as dd

TEXT = "x' = -a*x + b*y\ny' = -b*x - 0.3*y"


class Diffusion(NamedTuple):
    """The equations of `TEXT` with the diffusion matrix `D`, read with errors of the covariance `R`."""

    D: np.ndarray
    R: np.ndarray
    a: float = 0.6
    b: float = 1.1
    first_mean: tuple = (1.0, -0.5)
    first_sd: tuple = (0.8, 1.2)

    def step(self, dt):
        """The flow and the noise that it gathers, by Van Loan's block exponential."""
        drift = np.array([[-self.a, self.b], [-self.b, -0.3]])
        block = expm(dt * np.block([[-drift, self.D], [np.zeros((2, 2)), drift.T]]))
        return block[2:, 2:].T, block[2:, 2:].T @ block[:2, 2:]

    def simulate(self, times, seed=0, missing=0.0):
        """Readings `(time, channel)`."""
        rng = np.random.default_rng(seed)
        states = [rng.normal(self.first_mean, self.first_sd)]
        for flow, noise in map(self.step, np.diff(times)):
            states.append(rng.multivariate_normal(flow @ states[-1], noise, check_valid="ignore"))
        values = states + rng.multivariate_normal([0, 0], self.R, len(times))
        return np.where(rng.random(values.shape) < missing, np.nan, values)

    def filter(self, times, values):
        """By time: the means, the standard deviations, the innovations and the log-likelihoods."""
        mean, covariance, rows = np.array(self.first_mean), np.diag(self.first_sd) ** 2, []
        for dt, x in zip(np.diff(times, prepend=times[0]), values):
            flow, noise = self.step(dt)
            mean, covariance = flow @ mean, flow @ covariance @ flow.T + noise
            seen, innovation, log_likelihood = ~np.isnan(x), x - mean, 0.0
            if seen.any():
                spread = (covariance + self.R)[seen][:, seen]
                log_likelihood = multivariate_normal.logpdf(innovation[seen], cov=spread)
                gain = covariance[:, seen] @ np.linalg.inv(spread)
                mean, covariance = mean + gain @ innovation[seen], covariance - gain @ covariance[seen]
            rows.append((mean, np.sqrt(covariance.diagonal()), innovation, log_likelihood))
        return [np.array(column) for column in zip(*rows)]

    def log_likelihood(self, times, values):
        return self.filter(times, values)[3].sum()

    def initial(self):
        return dist.Normal(torch.tensor(self.first_mean).double(), torch.tensor(self.first_sd).double())

    def model(self, data, a=None):
        """The library's model with these very values, but for any prior `a`."""
        noisy, correlated = self.D.any(), self.R[0, 1] != 0
        model = dd.StateSpaceModel.for_data(
            data,
            field=dd.ODE(TEXT, params={"a": a or self.a, "b": self.b}),
            process_noise="full"
            if self.D[0, 1]
            else dict(zip("xy", np.sqrt(self.D.diagonal())))
            if noisy
            else "none",
            emission="correlated" if correlated else "gaussian",
            obs_std=np.sqrt(self.R.diagonal()),
            initial=self.initial(),
            substeps=8,
            dtype=torch.float64,
        )
        with torch.no_grad():
            if self.D[0, 1]:
                noise = model.transition.noise
                noise.floor.zero_()
                noise.log_level.copy_((torch.tensor(self.D.diagonal() * noise.dt).sqrt() / noise.scale).log())
                noise.links.fill_(_link(self.D))
            if correlated:
                model.emission.links.fill_(_link(self.R))
        return model


def _link(covariance):
    return covariance[0, 1] / np.sqrt(np.linalg.det(covariance))


def uneven_times(count, seed=0):
    return np.r_[0, np.random.default_rng(seed).exponential(0.6, count - 1).cumsum()]


DIAGONAL_R, FULL_R = np.diag([0.04, 0.09]), np.array([[0.04, -0.045], [-0.045, 0.09]])
DIAGONAL_D, FULL_D = np.diag([0.5, 0.2]), np.array([[0.5, 0.25], [0.25, 0.2]])
SYSTEMS = {
    "diagonal": Diffusion(DIAGONAL_D, DIAGONAL_R),
    "full": Diffusion(FULL_D, DIAGONAL_R),
    "one noisy state": Diffusion(np.diag([0.0, 0.4]), DIAGONAL_R),
    "no noise": Diffusion(np.zeros((2, 2)), DIAGONAL_R),
    "correlated readings": Diffusion(DIAGONAL_D, FULL_R),
}
