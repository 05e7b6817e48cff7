"""Find where known equations fit the data, by climbing the marginal likelihood from many draws of their priors.

Under much process noise the fit is a regression on the data's slopes, which has few wrong modes, and each lower level
of that noise is then within reach. That draws most starts to one mode, though, and needs the states' sizes. So other
starts meet the dynamics tight from the beginning, and others hop from the optima that are known.

`starts` draws them, `stages` has the model under each noise, and `sizes` gives its hidden states their units.
`climbing` takes starts to their optima, `waves` collects those, and `run` says when they are enough.
"""

from .climbing import Climber, Starts
from .run import UNCONFIRMED, Found, loosely_fitted, path_of, search
from .stages import as_it_is, plain_copy
from .starts import Anchors

__all__ = [
    "UNCONFIRMED",
    "Anchors",
    "Climber",
    "Found",
    "Starts",
    "as_it_is",
    "loosely_fitted",
    "path_of",
    "plain_copy",
    "search",
]
