"""Keeps the oracle's slow answers on disk, so that the jobs of a sweep find each only once."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, TypeVar, cast

from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage import files

Oracle = TypeVar("Oracle", bound=Callable[..., Tensor])
_folder: ContextVar[Path | None] = ContextVar("oracle_cache", default=None)


@contextmanager
def oracle_cache(folder: Path | None) -> Iterator[None]:
    token = _folder.set(folder)
    try:
        yield
    finally:
        _folder.reset(token)


def _spelled(argument: Any) -> bytes:
    if hasattr(argument, "cache_key"):
        return b"".join(map(_spelled, argument.cache_key()))
    if isinstance(argument, Tensor):
        return repr(argument.shape).encode() + argument.contiguous().numpy().tobytes()
    return repr(argument).encode()


def cached(oracle: Oracle) -> Oracle:
    """For a function of CPU tensors, numbers and what has a ``cache_key``. A cache that fails is passed over."""

    @functools.wraps(oracle)
    def answer(*arguments: Any) -> Tensor:
        if (folder := _folder.get()) is None:
            return oracle(*arguments)
        path = (
            folder
            / f"{oracle.__name__}_{hashlib.sha256(b'|'.join(map(_spelled, arguments))).hexdigest()[:32]}.safetensors"
        )
        with suppress(InputError):
            return files.read_tensors(path, "cached answer")[0]["answer"]
        found = oracle(*arguments)
        with suppress(InputError):
            files.write_tensors(path, {"answer": found.contiguous()}, "cached answer", {})
        return found

    return cast(Oracle, answer)
