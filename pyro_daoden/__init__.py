"""Learn governing equations from noisy, gappy time series, with a Pyro state-space model."""

from . import plots
from .analysis.posterior import WeightCollapseWarning
from .analysis.rollout import DivergenceWarning
from .api.fitting import fit
from .api.result import Fit, load
from .api.scoring import score
from .data import systems
from .data.observations import Observations
from .data.readers import read
from .dynamics.fields import PolynomialField
from .guides.base import SlowPathWarning
from .guides.bilstm import BiLSTMGuide, MAPGuide
from .guides.enks import EnKSGuide
from .guides.laplace import LaplaceGuide
from .model.emission import Emission
from .model.initial import InitialState
from .model.state_space import StateSpaceModel
from .model.transition import ProcessNoise, Transition
from .objectives.determ import DetermLoss
from .objectives.fivo import FIVO
from .objectives.iwae import IWAE

__version__ = "0.1.0"

__all__ = [
    "FIVO",
    "IWAE",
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
    "PolynomialField",
    "ProcessNoise",
    "SlowPathWarning",
    "StateSpaceModel",
    "Transition",
    "WeightCollapseWarning",
    "fit",
    "load",
    "plots",
    "read",
    "score",
    "systems",
]
