"""The Numba code. It checks no index, so only the modules of `kernels` may call it."""
