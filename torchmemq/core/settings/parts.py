"""Makes the parts that users name as ``module:name``, and checks what they return."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.registry import imported

PROBABILITY_TOLERANCE = 1e-3


def made(setting: str, name: str, base: type, /, *arguments: Any, **keywords: Any) -> Any:
    """An instance of ``base``, from the class or function that the setting names."""
    return made_by(imported(setting, name), f"{setting}={name}", base, *arguments, **keywords)


def made_by(make: Any, about: str, base: type, /, *arguments: Any, **keywords: Any) -> Any:
    """Make an instance of ``base`` by a user's class or function. Messages begin with ``about``."""
    is_another_class = inspect.isclass(make) and not issubclass(make, base)
    if is_another_class or not callable(make):
        raise InputError(f"{about}: this is no {base.__name__}. Name a subclass of torchmemq.{base.__name__}.")
    if inspect.isabstract(make):
        raise InputError(f"{about}: it lacks {' and '.join(sorted(make.__abstractmethods__))}. Write that method.")
    if inspect.isclass(make) and make.__init__ is object.__init__:
        arguments = ()
    try:
        inspect.signature(make).bind(*arguments, **keywords)
    except TypeError as error:
        given = [*["env"] * len(arguments), *keywords]
        raise InputError(f"{about}: {error}. It is made with ({', '.join(given)}); change these, or it.") from None
    if not isinstance(part := make(*arguments, **keywords), base):
        raise InputError(f"{about}: it made a {type(part).__name__}. Return a torchmemq.{base.__name__}.")
    return part


def check_tensor(part: str, what: str, given: Any, shape: Sequence[int], where: Tensor | None = None) -> Tensor:
    """What a part returned, if it has this shape and is finite ``where`` it counts."""
    try:
        tensor = torch.as_tensor(given).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{part}: it returned a {type(given).__name__} as {what}. Return a tensor.") from None
    if tensor.shape != tuple(shape):
        raise InputError(f"{part}: it returned {what} of shape {list(tensor.shape)}. Return {list(shape)}.")
    is_finite = not tensor.is_floating_point() or bool(tensor.sum().isfinite())
    if not is_finite and (wrong := ~tensor.isfinite() if where is None else ~tensor.isfinite() & where).any():
        raise InputError(f"{part}: it returned {tensor[wrong][0].item()} in {what}. Return finite numbers.")
    return tensor


def check_indices(part: str, what: str, given: Any, shape: Sequence[int], stop: int, least: int = 0) -> Tensor:
    tensor = check_tensor(part, what, given, shape)
    is_right = tensor.dtype == torch.long and tensor.numel() and least <= tensor.min() and tensor.max() < stop
    if not is_right and (wrong := (tensor < least) | (tensor >= stop) | (tensor != tensor.long())).any():
        raise InputError(
            f"{part}: it returned {tensor[wrong][0].item()} in {what}. Return whole numbers from {least} to {stop - 1}."
        )
    return tensor.long()


def check_probabilities(part: str, what: str, given: Any, shape: Sequence[int]) -> Tensor:
    """Along the last dimension."""
    tensor = check_tensor(part, what, given, shape).float()
    if (tensor < 0).any():
        raise InputError(f"{part}: it returned {tensor.min().item():g} in {what}. None may be negative.")
    total = tensor.sum(-1)
    if (wrong := (total - 1).abs() > PROBABILITY_TOLERANCE).any():
        raise InputError(
            f"{part}: it returned {what} that add up to {total[wrong][0].item():g}. They must add up to 1."
        )
    return tensor / total[..., None]
