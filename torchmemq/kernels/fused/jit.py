"""How kernels are compiled and cached. All are serial and release the GIL; ``kernels.threads`` deals them to threads."""

import functools
import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numpy.typing import NDArray

Array = NDArray[Any]

_SOURCES = sorted(Path(__file__).parents[1].rglob("*.py"))
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()


class _Cache(FunctionCache):
    """Numba's own notices changes to a kernel's file, but not to the helpers that it takes from others."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _DIGEST

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba's own would first load the whole compiler. What is compiled needs only the runtime.
        rtsys.initialize(context)
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            compiled = self._load_overload(signature, context)
            # Two jobs that save a kernel for different types at once may give their files the same name.
            return compiled if compiled and compiled.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError, EOFError, pickle.UnpicklingError):
            super().save_overload(signature, compiled)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """For what Python calls. It is cached on disk, if there is a folder that can be written."""
    compiled: Any = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return compiled


in_place = functools.partial(kernel, _nrt=False)
"""A kernel that makes no array. It counts no references, so it compiles and runs sooner."""


class _Inner(CPUDispatcher):
    """Compiled without an entry for Python, which takes as long as a small function itself."""

    @functools.cached_property
    def _for_python(self) -> Any:
        return kernel(self.py_func)

    def __call__(self, *arguments: Any, **named: Any) -> Any:
        return self._for_python(*arguments, **named)


def helper(function: Callable[..., Any], **options: Any) -> Any:
    """For what kernels call. A call from Python compiles it again, as a kernel."""
    compiled: Any = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True, **options)(function)
    if isinstance(compiled, CPUDispatcher):
        compiled.__class__ = _Inner
    return compiled


loop = functools.partial(helper, _nrt=False, forceinline=True)
"""A helper that makes no array. It counts no references, which would cost more than a short loop."""
serial, inline = kernel, helper
"""Their names in release 0.1."""
