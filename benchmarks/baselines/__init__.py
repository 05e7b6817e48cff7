"""The methods that the paper compares against. Each `fit` takes a `Problem` and gives a model with notes."""
