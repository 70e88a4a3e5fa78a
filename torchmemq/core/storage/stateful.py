"""Objects whose changing parts can be saved as a flat mapping of tensors."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError


class Stateful:
    """Names its changing attributes in ``saved``; subclasses add to their parents' names.

    An attribute may be a tensor, an int, ``None``, another ``Stateful``, or a list or dict of these.
    """

    saved: ClassVar[tuple[str, ...]] = ()

    def state_dict(self) -> dict[str, Tensor]:
        """Every saved value under a dotted name. The tensors are not copies."""
        return {name: torch.as_tensor(holder[key]) for name, holder, key in self._leaves("")}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take back what ``state_dict`` gave. Tensors that kept their shape are filled in place."""
        for name, holder, key in self._leaves(""):
            old, new = holder[key], state[name]
            if not isinstance(old, Tensor):
                holder[key] = type(old)(new.item())
            elif old.shape == new.shape:
                old.copy_(new)
            else:
                holder[key] = new.to(old.device, copy=True)
        self._notify()

    def loaded(self) -> None:
        """Called after loading, to rebuild whatever is derived from the saved values."""

    def _names(self) -> list[str]:
        return [name for cls in type(self).__mro__ for name in vars(cls).get("saved", ())]

    def _children(self, prefix: str) -> Iterator[tuple[str, Any, Any]]:
        for name in self._names():
            value = getattr(self, name)
            if isinstance(value, list | dict):
                keys = range(len(value)) if isinstance(value, list) else value
                yield from ((f"{prefix}{name}.{key}", value, key) for key in keys)
            elif value is not None:
                yield prefix + name, vars(self), name

    def _leaves(self, prefix: str) -> Iterator[tuple[str, Any, Any]]:
        for name, holder, key in self._children(prefix):
            if isinstance(holder[key], Stateful):
                yield from holder[key]._leaves(name + ".")
            else:
                yield name, holder, key

    def _notify(self) -> None:
        for _, holder, key in self._children(""):
            if isinstance(holder[key], Stateful):
                holder[key]._notify()
        self.loaded()


def check_finite(tensors: Mapping[str, Tensor], where: str) -> None:
    for name, tensor in tensors.items():
        if tensor.is_floating_point() and not tensor.sum().isfinite():
            raise InputError(
                f"{where}: {name} holds NaN or infinity, so nothing was stored over what is there. "
                "Check that costs are finite and well below 1e15."
            )
