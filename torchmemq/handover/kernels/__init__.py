"""Numba kernels along paths of measurements. They are sequential, so they have no torch form and run on the CPU."""

from torchmemq.core.kernels.dispatch import Kernels

SCANS, KEYS, LOAD, PAIRS = (Kernels(f"{__name__}.{module}") for module in ("scans", "keys", "load", "pairs"))
