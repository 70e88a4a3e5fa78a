"""How kernels are compiled."""

from typing import Any

import numba
from numpy.typing import NDArray

Array = NDArray[Any]

kernel = numba.njit(cache=True, parallel=True, error_model="numpy")
serial = numba.njit(cache=True, error_model="numpy")
inline = numba.njit(inline="always", error_model="numpy")
