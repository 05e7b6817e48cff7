"""`fit`, `Fit` and saved files: the layer that ties training and analysis together."""
