"""Numba kernels for the primitives, which document the arguments."""
