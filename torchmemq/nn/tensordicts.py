"""Reads TensorDicts as TorchRL's environments and collectors lay them out."""

from typing import Any

from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.nn.spaces import Space


def is_one_hot(tensordict: Any, key: Any, space: Space) -> bool:
    return space.shape == () and tensordict[key].shape == (*tensordict.batch_size, space.size) and space.size > 1


def read(tensordict: Any, key: Any, space: Space) -> Tensor:
    """Elements of the space, also where they are one-hot."""
    if tensordict.get(key, None) is None:
        raise InputError(f"The TensorDict lacks {key}. It has {list(tensordict.keys(True, True))}.")
    return tensordict[key].long().argmax(-1) if is_one_hot(tensordict, key, space) else tensordict[key]


def collected_columns(tensordict: Any, observations: Space, actions: Space) -> dict[str, Any]:
    columns = {
        "observation": read(tensordict, "observation", observations),
        "action": read(tensordict, "action", actions),
        "next_observation": read(tensordict, ("next", "observation"), observations),
        "reward": tensordict.get(("next", "reward"), None),
        "terminated": tensordict.get(("next", "terminated"), None),
        "mask": tensordict.get("action_mask", None),
        "next_mask": tensordict.get(("next", "action_mask"), None),
    }
    return {name: column for name, column in columns.items() if column is not None}
