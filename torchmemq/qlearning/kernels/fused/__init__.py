"""Numba twins of the primitives, which document the arguments."""
