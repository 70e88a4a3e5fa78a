"""A finite MDP from an ``.npz`` file, dense or sparse. See docs/own-problems.md for the arrays."""

import logging
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchmemq.core.inputs.caching import file_reader
from torchmemq.core.settings.base import suggestion
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.tables.finite_model import FiniteModel

MAX_BYTES = 2 * 10**9
_SPARSE = ("P_action", "P_state", "P_next", "P_probability")
_KNOWN = ("P", "R", "C", "start", "mask", *_SPARSE)
Arrays = dict[str, NDArray[Any]]


def _load(path: Path) -> Arrays:
    arrays, name = {}, ""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"its arrays are larger than the limit of {MAX_BYTES // 10**9} GB. Use the sparse form."
                )
        with np.load(path, allow_pickle=False) as archive:
            for name in (name for name in _KNOWN if name in archive):
                arrays[name] = np.asarray(archive[name])
            unread = [name for name in archive if name not in _KNOWN or ("P" in archive and name in _SPARSE)]
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, ValueError, MemoryError) as error:
        if name and "pickle" in str(error):
            raise InputError(
                f"{name} is a pickled array, which is never loaded. Save numbers, or use the sparse form."
            ) from None
        raise InputError("it is not a whole .npz file. Write it with numpy.savez.") from None
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} holds {array.dtype}. Give real numbers.")
    for name in unread:
        logging.getLogger("torchmemq").warning("%s: its array %.80s is not read. %s", path, name, _way_out(name))
    return arrays


def _way_out(unread: str) -> str:
    if unread in _SPARSE:
        return "The transitions are those of P."
    if unread.casefold() in ("gamma", "discount", "beta"):
        return "Give the discount as the setting gamma."
    if unread.casefold().startswith(("init", "start")):
        return "If it holds the chances of the first state, name it start."
    return suggestion(unread, list(_KNOWN))


def _check_shape(arrays: Arrays, name: str, shape: tuple[int, ...], meaning: str) -> None:
    if name in arrays and arrays[name].shape != shape:
        raise InputError(f"{name} has the shape {list(arrays[name].shape)}. It must be {meaning}, here {list(shape)}.")


def _transitions(arrays: Arrays, payoff: str) -> tuple[tuple[int, int], list[NDArray[Any]]]:
    """Return the numbers of states and actions, and the transitions as four flat lists."""
    if "P" in arrays:
        dense = arrays["P"]
        if dense.ndim != 3 or dense.shape[1] != dense.shape[2] or not dense.size:
            raise InputError(f"P has the shape {list(dense.shape)}. It must be [action, state, state].")
        if arrays[payoff].shape == dense.shape:
            arrays[payoff] = np.einsum("ast,ast->sa", dense, np.where(dense == 0, 0, arrays[payoff]), dtype=float)
        elif arrays[payoff].shape == dense.shape[1:2]:
            arrays[payoff] = np.tile(arrays[payoff][:, None], len(dense))
        return (dense.shape[1], dense.shape[0]), [*dense.nonzero(), dense[dense != 0]]
    if not all(name in arrays for name in _SPARSE):
        raise InputError(f"it has no transitions. Give P, or all of {', '.join(_SPARSE)}.")
    if arrays[payoff].ndim != 2 or not arrays[payoff].size:
        raise InputError(f"{payoff} has the shape {list(arrays[payoff].shape)}. It must be [state, action].")
    for name in _SPARSE:
        _check_shape(arrays, name, (arrays["P_action"].size,), "flat and as long as P_action")
    return arrays[payoff].shape, [arrays[name] for name in _SPARSE]


def _in_its_words(message: str, arrays: Arrays) -> str:
    """Reword an error with the file's names for the arguments of ``FiniteModel.build``."""
    name, bracket, rest = message.partition("[")
    in_file = dict(zip(("action", "state", "next_state", "probability"), _SPARSE, strict=True))
    return (in_file | {"the payoff": "R" if "R" in arrays else "C"}).get(name, name) + bracket + rest


@file_reader(MAX_BYTES)
def read_mdp(path: Path) -> FiniteModel:
    arrays: Arrays = {}
    try:
        arrays = _load(path)
        if ("R" in arrays) == ("C" in arrays):
            raise InputError("it needs exactly one of R (rewards) and C (costs), as [state, action].")
        payoff = "R" if "R" in arrays else "C"
        shape, (action, state, next_state, probability) = _transitions(arrays, payoff)
        for name in (payoff, "mask"):
            _check_shape(arrays, name, shape, "[state, action]")
        _check_shape(arrays, "start", shape[:1], "[state]")
        cost = arrays[payoff].astype(float) * (-1 if payoff == "R" else 1)
        start, mask = arrays.get("start"), arrays.get("mask")
        return FiniteModel.build(
            state, action, next_state, probability, cost, rewards=payoff == "R", start=start, mask=mask
        )
    except InputError as error:
        raise InputError(f"{path}: {_in_its_words(str(error), arrays)}") from None
