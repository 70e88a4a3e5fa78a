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
    saved_as: ClassVar[Mapping[str, str]] = {}
    """The names in stored files of the attributes that have been renamed since a release."""
    saved_defaults: ClassVar[Mapping[str, Any]] = {}
    """The values that attributes take when a state from an earlier release lacks them."""
    saved_later: ClassVar[tuple[str, ...]] = ()
    """Prefixes of the names that a state from an earlier release may lack. These keep the values that they have."""

    def state_dict(self) -> dict[str, Tensor]:
        """Every saved value under a dotted name. The tensors are not copies."""
        return {name: _as_tensor(name, value) for name, value, _, _ in self._leaves("") if value is not None}

    def load_state_dict(self, state: Mapping[str, Tensor]) -> None:
        """Take back what ``state_dict`` gave. Tensors and arrays that kept their shape are filled in place."""
        state = {**self._defaults(""), **state}
        for name, old, holder, key in self._leaves(""):
            if old is not None:
                holder[key] = _refilled(old, state[name])
            elif name in state:
                holder[key] = state[name].clone()
        self._notify()

    def state_of_run(self, run: int) -> dict[str, Tensor]:
        """Return one run's part of a state whose tensors have the run as their first dimension."""
        return {name: value[run] if value.dim() else value for name, value in self.state_dict().items()}

    def load_one_run(self, tensors: Mapping[str, Tensor], prefix: str) -> None:
        """Load what ``state_of_run`` gave, stored under a prefix, into an object that holds one run."""
        numbers = {name for name, value in self.state_dict().items() if not value.dim()}
        stored = {name.removeprefix(prefix): value for name, value in tensors.items() if name.startswith(prefix)}
        self.load_state_dict({name: value if name in numbers else value[None] for name, value in stored.items()})

    def loaded(self) -> None:
        """Called after loading, to rebuild whatever is derived from the saved values."""

    def _names(self) -> list[str]:
        return [name for cls in type(self).__mro__ for name in vars(cls).get("saved", ())]

    def _children(self, prefix: str) -> Iterator[tuple[str, Any, Any, Any]]:
        """Each one's name, its value, and the holder and key at which it is."""
        for name in self._names():
            value, stored_name = getattr(self, name), prefix + self.saved_as.get(name, name)
            if isinstance(value, torch.nn.Module):
                value = value.state_dict()
            if isinstance(value, list | dict):
                keys = range(len(value)) if isinstance(value, list) else value
                yield from ((f"{stored_name}.{key}", value[key], value, key) for key in keys)
            else:
                yield stored_name, value, vars(self), name

    def _leaves(self, prefix: str) -> Iterator[tuple[str, Any, Any, Any]]:
        for name, value, holder, key in self._children(prefix):
            if isinstance(value, Stateful):
                yield from value._leaves(prefix if value.saved_in_owner else name + ".")
            else:
                yield name, value, holder, key

    def _defaults(self, prefix: str) -> dict[str, Tensor]:
        defaults = {
            prefix + name: torch.full_like(_as_tensor(name, getattr(self, name)), value)
            for name, value in self.saved_defaults.items()
        }
        if added := tuple(prefix + name for name in self.saved_later):
            leaves = ((name, value) for name, value, _, _ in self._leaves(prefix) if value is not None)
            defaults |= {name: _as_tensor(name, value) for name, value in leaves if name.startswith(added)}
        for name, child, _, _ in self._children(prefix):
            if isinstance(child, Stateful):
                defaults |= child._defaults(prefix if child.saved_in_owner else name + ".")
        return defaults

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
