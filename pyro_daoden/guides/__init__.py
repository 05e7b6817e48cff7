"""Approximations of the posterior over trajectories."""
