"""The Numba kernels for ``core.kernels``, and how all kernels are compiled."""
