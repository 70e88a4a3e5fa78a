"""How kernels are compiled and cached. All are serial and release the GIL; ``kernels.threads`` deals them to threads."""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numpy.typing import NDArray

Array = NDArray[Any]

_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class _Cache(FunctionCache):
    """Numba's own notices changes to a kernel's file, but not to the helpers that it takes from others."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _DIGEST

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any]) -> Any:
    """For what Python calls. It is cached on disk, if there is a folder that can be written."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


_INNER: Any = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
helper = numba.njit(**_INNER)
"""For what only kernels call. Python must not."""
loop = numba.njit(**_INNER, _nrt=False)
"""A helper that makes no array. It counts no references, which would cost more than a short loop."""
inline = numba.njit(inline="always", error_model="numpy")
"""For a helper too short to be worth a call."""
