"""Objects whose changing parts can be saved as a flat mapping of tensors."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError


class Stateful:
    """Names its changing attributes in ``saved``; subclasses add to their parents' names.

    An attribute may be a tensor, an array, a number, a torch module, another ``Stateful``, or a list or dict of these.
    It may also be ``None``, and become a tensor later.
    """

    saved: ClassVar[tuple[str, ...]] = ()
    saved_in_owner: ClassVar[bool] = False
    """Whether its values are named as if they were those of the object that holds it."""

    def state_dict(self) -> dict[str, Tensor]:
        """Every saved value under a dotted name. The tensors are not copies."""
        return {name: _as_tensor(name, value) for name, value, _, _ in self._leaves("") if value is not None}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take back what ``state_dict`` gave. Tensors and arrays that kept their shape are filled in place."""
        for name, old, holder, key in self._leaves(""):
            if old is not None:
                holder[key] = _refilled(old, state[name])
            elif name in state:
                holder[key] = state[name].clone()
        self._notify()

    def loaded(self) -> None:
        """Called after loading, to rebuild whatever is derived from the saved values."""

    def _names(self) -> list[str]:
        return [name for cls in type(self).__mro__ for name in vars(cls).get("saved", ())]

    def _children(self, prefix: str) -> Iterator[tuple[str, Any, Any, Any]]:
        """Each one's name, its value, and the holder and key at which it is."""
        for name in self._names():
            value = getattr(self, name)
            if isinstance(value, torch.nn.Module):
                value = value.state_dict()
            if isinstance(value, list | dict):
                keys = range(len(value)) if isinstance(value, list) else value
                yield from ((f"{prefix}{name}.{key}", value[key], value, key) for key in keys)
            else:
                yield prefix + name, value, vars(self), name

    def _leaves(self, prefix: str) -> Iterator[tuple[str, Any, Any, Any]]:
        for name, value, holder, key in self._children(prefix):
            if isinstance(value, Stateful):
                yield from value._leaves(prefix if value.saved_in_owner else name + ".")
            else:
                yield name, value, holder, key

    def _notify(self) -> None:
        for _, value, _, _ in self._children(""):
            if isinstance(value, Stateful):
                value._notify()
        self.loaded()


def _as_tensor(name: str, value: Any) -> Tensor:
    try:
        return torch.as_tensor(value, dtype=torch.float64 if isinstance(value, float) else None).detach()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} is a {type(value).__name__}, which cannot be saved. Name tensors in saved.") from None


def _refilled(old: Any, new: Tensor) -> Any:
    if isinstance(old, Tensor):
        if old.shape != new.shape:
            return new.to(old.device, copy=True)
        old.detach().copy_(new)
        return old
    if isinstance(old, np.ndarray):
        if old.shape != new.shape:
            return new.cpu().numpy().copy()
        old[...] = new.cpu().numpy()
        return old
    # A sum that starts as the number 0 may have become a float, or a tensor.
    if new.dim():
        return new.clone()
    return new.item() if new.is_floating_point() else type(old)(new.item())


def check_finite(tensors: Mapping[str, Tensor], where: str) -> None:
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            raise InputError(
                f"{where}: {name} holds NaN or infinity, so nothing was stored over what is there. "
                "Check that costs are finite and well below 1e15."
            )
