"""The marginal likelihood log p(x | θ), with the states integrated out by Laplace's method.

    log p(x | θ) ≈ log p(x, ẑ | θ) - ½ log det H + const

ẑ is the trajectory that the iterated Kalman smoother ends at, and H is the Gauss–Newton precision there. For a
linear-Gaussian model this is exact. θ is one unconstrained vector of coefficients and noise levels.

`likelihood` runs over the data, `gradient` differentiates through ẑ, and `curvature` gives Newton's matrix.
"""

from .likelihood import Evaluation, MarginalLikelihood, SlowTerms

__all__ = ["Evaluation", "MarginalLikelihood", "SlowTerms"]
