"""The part of our modules that makes them behave as any torch module does when they are saved, copied or moved."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar

import numpy as np
import torch
from tensordict.nn import TensorDictModuleBase
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.errors import InputError
from torchmemq.nn.arguments import checked_number
from torchmemq.nn.learning import Learning, Recipe
from torchmemq.nn.rollback import undone_on_failure, uninterrupted

FORMAT = 2
"""Of a ``state_dict``, and of a pickle, which holds one. What format 1 lacks is named in ``Stateful.saved_later``."""


class StoredModule(TensorDictModuleBase):
    """The module's tensors grow, so it saves and loads them itself.

    The tables that it acts on are buffers. They are what a collector sends to its workers, and what is put in shared memory.
    """

    _Recipe: ClassVar[Any] = Recipe
    _Learning: ClassVar[Any] = Learning

    def __init__(self, recipe: Any, seed: int, device: torch.device) -> None:
        super().__init__()
        if not isinstance(seed, int | np.integer) or abs(seed) >= 2**63:
            raise InputError(f"seed={seed!r}: give a whole number below 2^63.")
        self._learning, self._dtype = self._Learning(recipe, int(seed), device), torch.float32
        for name, table in _tables(self._learning).items():
            self.register_buffer(name, table.values, persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, checked_number(name, value, 0, 1) if name == "epsilon" else value)

    def _bound(self) -> Any:
        """Return the learning, bound to whatever tensors the buffers now are."""
        memq, greedy = self._learning.memq, self._buffers["acting_costs"]
        if memq.acting.values is not greedy and not greedy.is_meta:
            for name, table in _tables(self._learning).items():
                table.values = self._buffers[name]
        return self._learning

    def _take(self, learning: Any) -> None:
        """Go on with another learning. The buffers stay the same tensors, since other processes may share them."""
        self._learning = learning
        for name, table in _tables(learning).items():
            self._buffers[name].copy_(table.values)

    @contextmanager
    def _all_or_nothing(self, call: str, *, may_fail: bool = True) -> Iterator[None]:
        """Leave the module as it was if the work within fails or is interrupted. Work that is short and safe is finished."""
        if not may_fail:
            with uninterrupted():
                yield
            return
        before = self._bound().copy()
        with undone_on_failure(lambda: self._take(before)), progress.shown(call):
            yield

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Save copies, since tensors that were saved at one time must not drift apart."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update(
            {f"{prefix}learned.{name}": value.clone() for name, value in _state_of(self._bound()).items()}
        )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        *_, missing_keys, _, _ = rest
        mine, learning = prefix + "learned.", self._bound()
        if state := {key.removeprefix(mine): value for key, value in state_dict.items() if key.startswith(mine)}:
            self._take(_restored(self._Learning, learning.recipe, state, learning.device))
        else:
            missing_keys.append(mine + "format")
        others = {key: value for key, value in state_dict.items() if not key.startswith(mine)}
        super()._load_from_state_dict(others, prefix, *rest)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value.to("cpu", copy=True) for name, value in _state_of(self._bound()).items()}
        return {**vars(self), "_learning": (self._learning.recipe._asdict(), state, self._learning.device)}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        (recipe, state, device) = attributes["_learning"]
        buffer = attributes["_buffers"]["acting_costs"]
        learning = _restored(self._Learning, self._Recipe(**recipe), state, device if buffer.is_meta else buffer.device)
        super().__setstate__(attributes | {"_learning": learning})

    @with_usual_defaults
    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Move or cast the module. Learning stays in float32, so a dtype applies only to the tensors that are shown."""
        learning = self._bound()
        probe = function(torch.zeros(1, dtype=self._dtype, device=learning.device))
        if probe.device != learning.device:
            self._learning = _restored(self._Learning, learning.recipe, _state_of(learning), probe.device)
        self._dtype, tables = probe.dtype, _tables(self._learning)
        self._buffers.update(dict.fromkeys(tables))
        super()._apply(function, recurse)
        for name, table in tables.items():
            self._buffers[name] = table.values.share_memory_() if probe.is_shared() else table.values
        return self


def _tables(learning: Any) -> dict[str, Any]:
    greedy, exploring = learning.memq.acting, learning.memq.exploring
    return {"acting_costs": greedy} | ({} if exploring is greedy else {"exploring_costs": exploring})


@with_usual_defaults
def _state_of(learning: Any) -> dict[str, Tensor]:
    return {"format": torch.tensor(FORMAT), "sizes": torch.tensor(learning.recipe.sizes)} | learning.state_dict()


@with_usual_defaults
def _restored(kind: Any, recipe: Any, state: Mapping[str, Tensor], device: torch.device) -> Any:
    """Build a new learning from the state, so that a state which does not fit leaves the agent as it was."""
    try:
        if int(state["format"]) > FORMAT:
            raise InputError(f"This agent was stored in format {int(state['format'])}. Upgrade torchmemq to load it.")
        if (sizes := state["sizes"].tolist()) != recipe.sizes:
            raise InputError(
                f"The stored agent has the sizes {sizes} of observation and action, and this one "
                f"{recipe.sizes}. Make it with the same spaces."
            )
        with torch.inference_mode(False):
            learning = kind(recipe, int(state["seed"]), device)
            learning.load_state_dict(state)
        differing = sorted(state.keys() - _state_of(learning).keys())
    except KeyError as error:
        differing = [error.args[0]]
    if differing:
        raise InputError(f"The stored agent and this one differ in {differing[0]}. Make it with the same cousins.")
    return learning
