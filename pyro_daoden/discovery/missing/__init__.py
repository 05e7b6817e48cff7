"""Find the terms that known equations lack.

Each candidate is the user's model with some terms added, and so may have all that `fit` takes: counts, hidden states,
jumps. `writing` makes its equations. `trials` fits one as the search for starts does, and gives its evidence.
`screening` rates every term on offer from the slopes at one fit. `procedure` adds terms while that gains, and
`finishing` hands the best candidates to refinement.
"""
