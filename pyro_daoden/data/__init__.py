"""Measurements: the container, its readers and the reference simulators."""
