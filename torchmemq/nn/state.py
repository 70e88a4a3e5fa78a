"""A learning as a flat dict of tensors, and back."""

import re
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.errors import InputError

FORMAT = 2
"""Of a ``state_dict``, and of a pickle, which holds one. What format 1 lacks is named in ``Stateful.saved_later``."""
BITS = ".float64"
"""Ends the name of an int64 tensor that holds the bits of a float64 one. Apple's GPUs could not load that."""
_OF_THE_PLAN = re.compile(r"(^|\.)memq\.(?!ptt\.)")
"""The names of a learner's tables and cousins, all of which can be made anew from its samples."""
State = dict[str, Tensor]


class MismatchError(InputError, RuntimeError):
    """A ``state_dict`` that does not fit. It is a ``RuntimeError`` too, as torch's modules raise one."""


def state_of(learning: Any) -> State:
    return {"format": torch.tensor(FORMAT), "sizes": torch.tensor(learning.recipe.sizes), **learning.state_dict()}


def without_float64(state: Mapping[str, Tensor]) -> State:
    return {
        name + BITS * (value.dtype == torch.float64): value.view(torch.int64) if value.dtype == torch.float64 else value
        for name, value in state.items()
    }


def with_float64(state: Mapping[str, Tensor]) -> State:
    """Undo ``without_float64``, on the CPU, whatever device the state was loaded to."""
    return {
        name.removesuffix(BITS): value.cpu().view(torch.float64) if name.endswith(BITS) else value.cpu()
        for name, value in state.items()
    }


def check_format(state: Mapping[str, Tensor]) -> None:
    if int(state["format"]) > FORMAT:
        raise MismatchError(f"This agent was stored in format {int(state['format'])}. Upgrade torchmemq to load it.")


def restored(learning: Any, state: Mapping[str, Tensor]) -> Any:
    """Fill a new learning from a whole state. A name that it lacks raises ``KeyError``."""
    check_format(state)
    learning.load_state_dict(state)
    return learning


def is_of_the_plan(name: str) -> bool:
    return bool(_OF_THE_PLAN.search(name))


def from_samples(learning: Any, state: Mapping[str, Tensor]) -> Any:
    """Fill a new learning with the samples of a state that had other cousins or another γ, and plan on them."""
    of_its_own = {name: value for name, value in learning.state_dict().items() if is_of_the_plan(name)}
    restored(learning, of_its_own | {name: value for name, value in state.items() if not is_of_the_plan(name)})
    learning.plan_anew()
    return learning
