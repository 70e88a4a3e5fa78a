"""Checks the masks of a team's agents, and has the team remember them."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchmemq.nn.by_agent import Agents, ByAgent
from torchmemq.nn.joint_learning import TeamLearning
from torchmemq.nn.spaces import Array, as_numbers
from torchmemq.nn.transitions import checked_mask


class AgentsMask(NamedTuple):
    agent: int
    is_known: Tensor
    """Flags the steps that it has a mask in."""
    state: Tensor
    allowed: Tensor
    """Both are of these steps alone. The flags are as many as the most actions of any agent."""


def masks_by_agent(agents: Agents, masks: ByAgent | None, argument: str, observations: ByAgent) -> dict[Any, Any]:
    """Return the given masks, and for the other agents any that their observations hold."""
    found = {name: agents.observations[name].mask_in(observations.get(name)) for name in agents.with_masks}
    if masks is not None:
        found |= {name: masks[name] for name in agents.present(masks, argument) if masks[name] is not None}
    return {name: mask for name, mask in found.items() if mask is not None}


def checked_masks(
    agents: Agents, masks: ByAgent, argument: str, state: Array, device: torch.device
) -> list[AgentsMask]:
    """Check what ``masks_by_agent`` gave, for the states ``[step, agent]``."""
    found = []
    for name, mask in masks.items():
        agent, space = agents.names.index(name), agents.actions[name]
        is_there = state[:, agent] >= 0
        if not isinstance(mask, tuple) and (mask := as_numbers(mask, argument)).ndim > 2:
            mask = mask.reshape(-1, mask.shape[-1])
        # The last observation of an episode that was cut short may allow nothing.
        may_be_empty = argument == "next_masks" and agents.observations[name].has_mask
        flags = checked_mask(mask, f"{argument}[{name!r}]", is_there.shape, space, is_there & (not may_be_empty))
        is_known = is_there & flags.any(-1)
        allowed = np.zeros((is_known.sum(), agents.most_actions), bool)
        allowed[:, : space.size] = flags[is_known]
        found.append(
            AgentsMask(
                agent, *(torch.from_numpy(part).to(device) for part in (is_known, state[is_known, agent], allowed))
            )
        )
    return found


def remember(learning: TeamLearning, masks: list[AgentsMask]) -> None:
    for mask in masks:
        learning.allow(mask.agent, mask.state, mask.allowed)
