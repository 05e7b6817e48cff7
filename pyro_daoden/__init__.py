"""Learn governing equations from noisy, gappy time series, with a Pyro state-space model."""

from . import plots
from .data import systems
from .data.loading import collate
from .data.observations import Observations
from .discovering import discover
from .fitting import fit
from .guides.bilstm import BiLSTMGuide, MAPGuide
from .guides.enks import EnKSGuide
from .guides.laplace import LaplaceGuide
from .io.readers import read
from .kernels import use_kernels
from .long_run import occupancy_distance, spectral_distance
from .model.emission import Emission
from .model.fields import PolynomialField
from .model.initial import InitialState
from .model.network import MLP
from .model.ode.field import ODE
from .model.ode.per_sequence import PerSequence
from .model.process_noise import ProcessNoise
from .model.slow_paths import SlowPathWarning
from .model.transition import Transition
from .objectives.determ import DetermLoss
from .objectives.fivo import FIVO
from .objectives.iwae import IWAE
from .results.fit import Fit, load
from .results.posterior import WeightCollapseWarning
from .results.rollout import DivergenceWarning
from .results.scoring import score
from .state_space import StateSpaceModel

__version__ = "0.1.0"

__all__ = [
    "FIVO",
    "IWAE",
    "MLP",
    "ODE",
    "BiLSTMGuide",
    "DetermLoss",
    "DivergenceWarning",
    "Emission",
    "EnKSGuide",
    "Fit",
    "InitialState",
    "LaplaceGuide",
    "MAPGuide",
    "Observations",
    "PerSequence",
    "PolynomialField",
    "ProcessNoise",
    "SlowPathWarning",
    "StateSpaceModel",
    "Transition",
    "WeightCollapseWarning",
    "collate",
    "discover",
    "fit",
    "load",
    "occupancy_distance",
    "plots",
    "read",
    "score",
    "spectral_distance",
    "systems",
    "use_kernels",
]
