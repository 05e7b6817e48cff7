"""Numba kernels. Each has a plain torch or NumPy reference that the tests hold it to."""
