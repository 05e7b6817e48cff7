"""Learn governing equations from noisy, gappy time series."""

from .data import systems
from .data.observations import Observations
from .guides.bilstm import BiLSTMGuide, MAPGuide
from .model.state_space import StateSpaceModel
from .objectives.determ import DetermLoss
from .objectives.fivo import FIVO
from .objectives.iwae import IWAE
