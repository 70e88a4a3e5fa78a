"""Numba twins of the primitives, which document the arguments.

Numba's disk cache notices changes to a kernel's own file only: after editing a helper that another file inlines,
delete ``__pycache__`` here.
"""
