"""The marginal likelihood log p(x | θ), with the states integrated out by Laplace's method.

    log p(x | θ) ≈ log p(x, ẑ | θ) - ½ log det H + const

ẑ is the trajectory that the iterated Kalman smoother ends at, and H is the Gauss–Newton precision there. For a
linear-Gaussian model this is exact. θ is one unconstrained vector of coefficients and noise levels.

`likelihood` runs over the data, `gradient` differentiates through ẑ, and `curvature` gives Newton's matrix.

Samplers need the value at many θ. `compiled` has that from the kernel, for which `programs` writes the model out, and
`general` has it for any model. `factor` makes either the factor of `StateSpaceModel.marginal`.
"""

from .choice import Likelihood, likelihood_for, obstacle
from .factor import log_marginal
from .likelihood import Evaluation, MarginalLikelihood, SlowTerms

__all__ = [
    "Evaluation",
    "Likelihood",
    "MarginalLikelihood",
    "SlowTerms",
    "likelihood_for",
    "log_marginal",
    "obstacle",
]
