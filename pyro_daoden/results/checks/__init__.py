"""Checks of a fit that can fail.

Replicates drawn around the smoothed states flatter any model, because those states have seen the data.
So the model also has to predict each value from the past alone, fill in values that were withheld, and
resemble the data when it runs freely. Any model is wrong by some margin that enough data will reveal,
so a check fails only if its miss is both beyond chance and large enough to matter.
"""
