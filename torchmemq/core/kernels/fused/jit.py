"""How kernels are compiled and cached. All are serial and release the GIL; ``kernels.threads`` deals them to threads."""

import functools
import hashlib
import inspect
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

_SOURCES = sorted(Path(__file__).parents[3].glob("*/kernels/**/*.py"))
"""A kernel takes helpers and constants only from these files, so that their digest covers all that it is made of."""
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


def filling(
    make: Callable[..., tuple[Array, ...]], results: int = 1, room: int = 0
) -> Callable[[Callable[..., None]], Any]:
    """For a kernel that is called without its last arguments: its ``results``, and then arrays for ``room`` to work in.

    ``make`` makes them from the others, in Python. Numba would take as long to compile that as the kernel's loops.
    """

    def decorate(function: Callable[..., None]) -> Any:
        compiled = in_place(function)
        signature = inspect.Signature(list(inspect.signature(function).parameters.values())[: -results - room])

        @functools.wraps(function)
        def call(*arguments: Any, **named: Any) -> Any:
            arguments = signature.bind(*arguments, **named).args if named else arguments
            made = make(*arguments)
            compiled(*arguments, *made)
            return made[0] if results == 1 else made[:results]

        vars(call).update(kernel=compiled, __signature__=signature)
        return call

    return decorate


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
