"""The Numba twins of ``core.kernels``, and how all kernels are compiled."""
