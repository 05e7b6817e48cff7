"""Readers of measurements, and the files that fits and checkpoints are saved in."""
