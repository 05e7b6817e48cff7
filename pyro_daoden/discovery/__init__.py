"""Choose a field's terms, its noise and its hidden states by their evidence.

A model is a subset of a `library` of `terms`. `refit` maximises its marginal likelihood, and integrates θ out by
Laplace's method. Linearised at one model, the likelihood of every other is a regression, in which `subsets` finds the
promising ones. The `search` refits those, and repeats. `stages` and `procedure` say what is searched in which order,
and `held_out` chooses where no model is the law. `assembly` turns the best models into Pyro's, and `finishing` hands
those to refinement.
"""
