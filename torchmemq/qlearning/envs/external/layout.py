"""The one reader of sizes, Gymnasium's spaces and TorchRL's specs.

A *layout* says how an element is nested. Each array in it is a *leaf*, and each number in a leaf is a *part*.
"""

import ast
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.external.bins import Range, Whole

MASK = "action_mask"
"""An observation that is a dict may hold its mask under this key. The mask is no part of the state."""
BOOKKEEPING = frozenset(
    {"done", "terminated", "truncated", "is_init", "step_count", "episode_reward", "reward", "info", "final"}
    | {"collector", "traj_ids", "traj_count", "policy_version", "mask", "_step", "_reset", "index", "priority_weight"}
)
"""What TorchRL puts beside an observation, and is none of it."""


class Encoding(NamedTuple):
    """How a TorchRL spec wants a leaf in a TensorDict."""

    key: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: str
    is_one_hot: bool


class Leaf(NamedTuple):
    path: tuple[Any, ...]
    """The keys and the places in tuples that lead to it."""
    shape: tuple[int, ...]
    dtype: str
    """NumPy's name. Without one, the leaf is a Python integer, or a tuple of them."""
    parts: tuple[Whole | Range, ...] = ()
    encoding: Encoding | None = None

    def made_of(self, values: Sequence[Any]) -> Any:
        if not self.dtype:
            return tuple(values) if self.shape else values[0]
        is_real = np.dtype(self.dtype).kind == "f"
        return np.array(values if is_real else [round(value) for value in values], self.dtype).reshape(self.shape)


class Layout(NamedTuple):
    leaves: tuple[Leaf, ...]
    nesting: Any = 0
    """The dicts and tuples of an element, with the number of each leaf in its place."""
    has_mask: bool = False

    @property
    def parts(self) -> list[Whole | Range]:
        return [part for leaf in self.leaves for part in leaf.parts]

    @property
    def has_keys(self) -> bool:
        return holds_a_dict(self.nesting)

    @property
    def is_from_specs(self) -> bool:
        return self.leaves[0].encoding is not None

    def nested(self, values: Sequence[Any]) -> Any:
        """Return the element that has these values for its parts."""
        leaves, first = [], 0
        for leaf in self.leaves:
            leaves.append(leaf.made_of(values[first : first + math.prod(leaf.shape)]))
            first += math.prod(leaf.shape)
        return self.of_leaves(leaves)

    def of_leaves(self, leaves: Sequence[Any]) -> Any:
        def filled(nesting: Any) -> Any:
            if isinstance(nesting, dict):
                return {key: filled(member) for key, member in nesting.items()}
            return tuple(map(filled, nesting)) if isinstance(nesting, tuple) else leaves[nesting]

        return filled(self.nesting)

    def leaves_in(self, element: Any) -> list[Any]:
        """Return the leaves of an element, or of a batch that is nested as one."""

        def found(nesting: Any, given: Any) -> list[Any]:
            if isinstance(nesting, int):
                return [given]
            if isinstance(nesting, dict):
                if not isinstance(given, Mapping) or set(given.keys()) != set(nesting):
                    raise InputError(f"It must be a dict with the keys {list(nesting)}.")
                return [leaf for key, member in nesting.items() for leaf in found(member, given[key])]
            if not isinstance(given, tuple | list) or len(given) != len(nesting):
                raise InputError(f"It must be a tuple of {len(nesting)}.")
            return [leaf for member, of_member in zip(nesting, given, strict=True) for leaf in found(member, of_member)]

        return found(self.nesting, element)

    def text(self) -> str:
        """Write down the nesting, for ``layout_from_text``."""
        return repr(([leaf[:3] for leaf in self.leaves], self.nesting))


def layout_from_text(text: str) -> Layout:
    leaves, nesting = ast.literal_eval(text)
    return Layout(tuple(Leaf(*leaf) for leaf in leaves), nesting)


def holds_a_dict(element: Any) -> bool:
    return isinstance(element, Mapping) or (isinstance(element, tuple | list) and any(map(holds_a_dict, element)))


def without_mask(observation: Any) -> Any:
    """Take the mask out of an observation or its space. Of ``observation`` and the mask, the former alone is left."""
    if not isinstance(observation, Mapping) or MASK not in list(observation.keys()):
        return observation
    rest = {key: member for key, member in observation.items() if key != MASK}
    return rest["observation"] if list(rest) == ["observation"] else rest


def is_spec(given: Any) -> bool:
    return any(kind.__name__ == "TensorSpec" for kind in type(given).__mro__)


def is_composite(given: Any) -> bool:
    return is_spec(given) and hasattr(given, "keys")


def layout_of(given: Any, what: str) -> Layout:
    """Read a size, a tuple of sizes or a Gymnasium space, which ``what`` names in errors."""
    if _is_size(given) or (isinstance(given, tuple | list) and given and all(map(_is_size, given))):
        return Layout((Leaf((), np.shape(given), "", tuple(Whole(int(size), 0) for size in np.ravel(given))),))
    if not hasattr(given, "contains"):
        raise InputError(f"{what}={given!r:.80}: give a size, a tuple of sizes, a Gymnasium space or a TorchRL spec.")
    leaves: list[Leaf] = []
    state = without_mask(given)
    nesting = _read_space(state, (), leaves, what)
    return _checked(Layout(tuple(leaves), nesting, state is not given), what)


def _is_size(given: Any) -> bool:
    return isinstance(given, int | np.integer) and not isinstance(given, bool) and int(given) > 0


def _checked(layout: Layout, what: str) -> Layout:
    if not layout.parts:
        raise InputError(f"{what} holds nothing to tell its elements apart. Give Discrete(1) for a single one.")
    return layout


def _read_space(space: Any, path: tuple[Any, ...], leaves: list[Leaf], what: str) -> Any:
    """Add a space's leaves to the list, and return its nesting."""
    from gymnasium import spaces

    if isinstance(space, Mapping):
        return {key: _read_space(member, (*path, key), leaves, what) for key, member in space.items()}
    if isinstance(space, spaces.Tuple):
        return tuple(_read_space(member, (*path, place), leaves, what) for place, member in enumerate(space.spaces))
    parts: list[Any]
    if isinstance(space, spaces.Discrete):
        parts = [Whole(int(space.n), int(space.start))]
    elif isinstance(space, spaces.MultiDiscrete):
        parts = list(map(Whole, space.nvec.ravel().tolist(), space.start.ravel().tolist()))
    elif isinstance(space, spaces.MultiBinary):
        parts = [Whole(2, 0)] * math.prod(space.shape)
    elif isinstance(space, spaces.Box):
        parts = _ranges(space.low, space.high)
    else:
        raise InputError(
            f"{what} holds a {type(space).__name__} space, which is not supported. "
            "Wrap the environment so that it has Discrete, MultiDiscrete or Box spaces, or tuples or dicts of them."
        )
    dtype = "" if isinstance(space, spaces.Discrete) else str(space.dtype)
    leaves.append(Leaf(path, tuple(space.shape or ()), dtype, tuple(parts)))
    return len(leaves) - 1


def _ranges(low: Any, high: Any) -> list[Range]:
    is_whole = low.dtype.kind in "biu"
    return [
        Range(least, most, is_whole) for least, most in zip(low.ravel().tolist(), high.ravel().tolist(), strict=True)
    ]


def batch_of_specs(*specs: Any) -> tuple[int, ...] | None:
    """Return the batch that an environment's specs share, if one of them tells it."""
    if composites := [spec for spec in specs if is_composite(spec)]:
        return tuple(composites[0].shape)
    for spec in filter(is_spec, specs):
        if type(spec).__name__ in ("OneHot", "MultiOneHot", "MultiCategorical"):
            return tuple(spec.shape[:-1])
        if type(spec).__name__ == "Categorical" and spec.shape[-1:] != (1,):
            return tuple(spec.shape)
    return None


def layout_of_spec(spec: Any, name: str, batch: tuple[int, ...] | None) -> Layout:
    """Read the TorchRL spec of the ``observation`` or the ``action``. A ``Composite`` without that key is all parts."""
    what = f"{name}_space"
    key: tuple[str, ...] = () if is_composite(spec) else (name,)
    has_mask = is_composite(spec) and MASK in _keys(spec)
    while is_composite(spec) and name in _keys(spec):
        spec, key = spec[name], (*key, name)
    leaves: list[Leaf] = []

    def read(member: Any, path: tuple[str, ...]) -> Any:
        if not is_composite(member):
            leaves.append(_leaf_of_spec(member, path, (*key, *path), batch, what))
            return len(leaves) - 1
        keys = [part for part in _keys(member) if part != MASK and (key or path or part not in BOOKKEEPING)]
        return {part: read(member[part], (*path, part)) for part in keys}

    nesting = read(spec, ())
    return _checked(Layout(tuple(leaves), nesting, has_mask), what)


def _keys(composite: Any) -> list[str]:
    return list(composite.keys())


def _leaf_of_spec(spec: Any, path: tuple[str, ...], key: Any, batch: tuple[int, ...] | None, what: str) -> Leaf:
    kind, dtype = type(spec).__name__, str(spec.dtype).removeprefix("torch.")
    if batch is None:
        batch = batch_of_specs(spec) or ()
    first = (0,) * len(batch) if tuple(spec.shape[: len(batch)]) == batch else ()
    shape = tuple(spec.shape[len(first) :])
    encoding = Encoding(key, shape, dtype, kind.endswith("OneHot"))
    if kind.startswith(("Bounded", "Unbounded")):
        bounds = (bound.expand(spec.shape)[first].cpu().numpy() for bound in (spec.space.low, spec.space.high))
        return Leaf(path, shape, dtype, tuple(_ranges(*bounds)), encoding)
    if kind == "Binary":
        return Leaf(path, shape, dtype, (Whole(2, 0),) * math.prod(shape), encoding)
    if kind in ("OneHot", "Categorical"):
        outer = shape[:-1] if kind == "OneHot" or shape == (1,) else shape
        sizes = [int(spec.space.n)] * math.prod(outer)
    elif kind == "MultiCategorical":
        sizes = spec.nvec.expand(spec.shape)[first].flatten().tolist()
    elif kind == "MultiOneHot" and len(shape) == 1:
        sizes = [int(size) for size in np.ravel(spec.nvec)]
    else:
        raise InputError(f"{what} holds a {kind}. Give categorical, one-hot, binary or bounded specs.")
    is_one_number = len(sizes) == 1 and not kind.startswith("Multi")
    return Leaf(path, () if is_one_number else (len(sizes),), "", tuple(Whole(size, 0) for size in sizes), encoding)
