"""From the refined Gaussian to the posterior of θ: check it, correct it, or sample by MCMC."""
