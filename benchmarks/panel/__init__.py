"""A few rows of every suite, beside recorded results: the quick check of a change."""
