"""The generative model: initial state, transition and emission."""
