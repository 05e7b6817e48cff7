"""Find where known equations fit the data, from many draws of their priors at once."""
