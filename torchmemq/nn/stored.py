"""The part of our modules that makes them behave as any torch module does when they are saved, copied or moved."""

import multiprocessing
import os
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

import numpy as np
import safetensors.torch
import torch
from tensordict.nn import TensorDictModuleBase
from torch import Tensor

from torchmemq.core import progress
from torchmemq.core.compute.defaults import with_usual_defaults
from torchmemq.core.settings.errors import InputError
from torchmemq.nn import state as states
from torchmemq.nn.arguments import checked_number
from torchmemq.nn.learning import Learning, Recipe
from torchmemq.nn.meaning import Meaning, meaning_in
from torchmemq.nn.rollback import undone_on_failure, uninterrupted
from torchmemq.nn.state import MismatchError, State, state_of


class Reading(NamedTuple):
    """One way in which a module can number its agents, states and actions."""

    meaning: Meaning
    recipe: Any
    attributes: dict[str, Any]
    """Those of the module that go with it."""


class StoredModule(TensorDictModuleBase):
    """The module's tensors grow, so it saves and loads them itself.

    The tables that it acts on are buffers. They are what a collector sends to its workers, and what is put in shared memory.
    """

    _Recipe: ClassVar[Any] = Recipe
    _Learning: ClassVar[Any] = Learning
    epsilon: float
    _has_default_epsilon = False
    _home = (0, 0)
    """The process that made the module, with its seed of torch."""

    def __init__(self, recipe: Any, seed: int, device: torch.device) -> None:
        super().__init__()
        if not isinstance(seed, int | np.integer) or abs(seed) >= 2**63:
            raise InputError(f"seed={seed!r}: give a whole number below 2^63.")
        self._learning, self._dtype = self._Learning(recipe, int(seed), device), torch.float32
        self._home = os.getpid(), torch.initial_seed()
        for name, table in _tables(self._learning).items():
            self.register_buffer(name, table.values, persistent=False)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, checked_number(name, value, 0, 1) if name == "epsilon" else value)
        if name == "epsilon":
            self._has_default_epsilon = False

    def _readings(self, agents: list[str]) -> Iterator[Reading]:
        """Yield the module's own reading, in the order of these agents if it has them, and then any that it could take on."""
        raise NotImplementedError

    @property
    def _is_shared(self) -> bool:
        return _is_in_shared_memory(self._buffers["acting_costs"])

    def _draw_apart(self) -> None:
        """Give a collector's worker draws of its own. They follow the seed that the collector gives torch there."""
        if not self._buffers["acting_costs"].is_shared() or self._home[0] == os.getpid():
            return
        # A forked worker that was given no seed has its parent's.
        is_seeded = torch.initial_seed() != self._home[1]
        stream = torch.initial_seed() if is_seeded else zlib.crc32(multiprocessing.current_process().name.encode())
        if vars(self).get("_stream") != stream:
            self._stream = stream
            self._learning.exploration.draw_apart(self._learning.seed, stream)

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
            if self._buffers[name].shape == table.values.shape:
                table.values = self._buffers[name].copy_(table.values)
            self._buffers[name] = table.values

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

    @with_usual_defaults
    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """Save copies, since tensors that were saved at one time must not drift apart."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        state = state_of(self._bound()) | {"meaning": next(self._readings([])).meaning.tensor()}
        state["epsilon"] = torch.tensor([self.epsilon, self._has_default_epsilon], dtype=torch.float64)
        destination.update(
            {f"{prefix}learned.{name}": value.clone() for name, value in states.without_float64(state).items()}
        )

    @with_usual_defaults
    def load_state_dict(self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False) -> Any:
        """Load as torch does, but all or nothing.

        Other spaces, bins or agents are an error. Other cousins or another γ are reported as missing and unexpected keys.
        With ``strict=False`` the module then takes the stored samples, and plans on them in its own way.
        """
        attributes, learning = dict(vars(self)), self._bound().copy()

        def undo() -> None:
            self.__dict__.update(attributes)
            self._take(learning)

        try:
            with undone_on_failure(undo):
                return super().load_state_dict(state_dict, strict, assign)
        except MismatchError:
            raise
        except RuntimeError as error:
            if "loading state_dict" not in str(error):
                raise
            raise MismatchError(f"{error}Make it with the same cousins and gamma, or give strict=False.") from None

    @with_usual_defaults
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        *_, missing_keys, unexpected_keys, _ = rest
        mine = prefix + "learned."
        state = states.with_float64(
            {key.removeprefix(mine): value for key, value in state_dict.items() if key.startswith(mine)}
        )
        missing = [name for name in ("format", "sizes", "seed") if name not in state]
        missing, unexpected = (missing, []) if missing else self._load(state)
        missing_keys += [mine + name for name in missing]
        unexpected_keys += [mine + name for name in unexpected]
        others = {key: value for key, value in state_dict.items() if not key.startswith(mine)}
        super()._load_from_state_dict(others, prefix, *rest)

    def _load(self, state: State) -> tuple[list[str], list[str]]:
        """Take what fits of a state, and return the names that are missing and those that are unexpected."""
        states.check_format(state)
        stored, epsilon = meaning_in(state.pop("meaning")) if "meaning" in state else None, state.pop("epsilon", None)
        meaning, recipe, attributes = self._reading_of(stored, state["sizes"].tolist())
        ours, theirs = meaning.plan_keys(), (stored or meaning).plan_keys()
        missing, unexpected = [key for key in ours if key not in theirs], [key for key in theirs if key not in ours]

        def new() -> Any:
            return self._Learning(recipe, int(state["seed"]), self._learning.device)

        has_same_plan = ours == theirs
        if has_same_plan:
            try:
                learning = states.restored(new(), state)
                unexpected = sorted(state.keys() - state_of(learning).keys())
            except KeyError as error:
                missing = [error.args[0]]
            has_same_plan = not missing and not any(map(states.is_of_the_plan, unexpected))
        if not has_same_plan:
            try:
                learning = states.from_samples(new(), state)
            except KeyError as error:
                return list(dict.fromkeys([*missing, error.args[0]])), unexpected
        self.__dict__.update(attributes)
        self._take(learning)
        if epsilon is not None and not epsilon[1]:
            self.epsilon = float(epsilon[0])
        return missing, unexpected

    def _reading_of(self, stored: Meaning | None, sizes: list[int]) -> Reading:
        """Find the reading that a state was stored under.

        Format 1 has only its sizes. It cut an integer ``Box`` as a real one.
        """
        readings = list(self._readings([] if stored is None else stored.agents))
        if stored is None:
            fitting = [reading for reading in readings if reading.recipe.sizes == sizes]
            fitting.sort(key=lambda reading: reading.recipe.exact_integers)
            conflict = f"The stored sizes of observation and action are {sizes}, and these {readings[0].recipe.sizes}."
        else:
            fitting = [reading for reading in readings if not reading.meaning.conflict_with(stored)]
            conflict = readings[0].meaning.conflict_with(stored)
        if not fitting:
            raise MismatchError(
                f"Error(s) in loading state_dict for {type(self).__name__}: {conflict} "
                "Make it with the same spaces, bins and agents, and the same cousins."
            )
        return fitting[0]

    @with_usual_defaults
    def __getstate__(self) -> dict[str, Any]:
        """Pack the state into bytes. Tensors would go to another process as shared memory, which is gone before it starts."""
        state = {name: value.to("cpu", copy=True).contiguous() for name, value in state_of(self._bound()).items()}
        learning = self._learning.recipe._asdict(), safetensors.torch.save(state), self._learning.device
        return {**super().__getstate__(), "_learning": learning}

    @with_usual_defaults
    def __setstate__(self, attributes: dict[str, Any]) -> None:
        (recipe, state, device), buffers = attributes["_learning"], attributes["_buffers"]
        buffers.update(
            {name: table.clone() for name, table in buffers.items() if table.is_inference() and not table.is_shared()}
        )
        greedy = buffers["acting_costs"]
        state = safetensors.torch.load(state) if isinstance(state, bytes) else state
        learning = self._Learning(
            self._Recipe(**recipe), int(state["seed"]), device if greedy.is_meta else greedy.device
        )
        states.restored(learning, state)
        if greedy.is_meta or _is_in_shared_memory(greedy):
            learning.share()
        super().__setstate__(attributes | {"_learning": learning})

    @with_usual_defaults
    def _apply(self, function: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        """Move or cast the module. Learning stays in float32, so a dtype applies only to the tensors that are shown."""
        learning = self._bound()
        probe = function(torch.zeros(1, dtype=self._dtype, device=learning.device))
        if probe.device != learning.device:
            self._learning = states.restored(
                self._Learning(learning.recipe, learning.seed, probe.device), state_of(learning)
            )
        self._dtype, tables = probe.dtype, _tables(self._learning)
        self._buffers.update(dict.fromkeys(tables))
        super()._apply(function, recurse)
        for name, table in tables.items():
            self._buffers[name] = table.values.share_memory_() if probe.is_shared() else table.values
        return self


def _is_in_shared_memory(table: Tensor) -> bool:
    """Torch calls every tensor on a GPU shared, whether or not another process has it."""
    return table.is_cpu and table.is_shared()


def _tables(learning: Any) -> dict[str, Any]:
    greedy, exploring = learning.memq.acting, learning.memq.exploring
    return {"acting_costs": greedy} | ({} if exploring is greedy else {"exploring_costs": exploring})
