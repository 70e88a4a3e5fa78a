"""Joint actions, and the context that a joint action gives each agent.

A *context* is a small whole number that says what the others do to an agent. One more, *apart*, is the context of all
agents in an uncoordinated state. Joint states and actions are ``[run, batch, agent]``.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.coarse import digits

MAX_CONTEXTS = 32


class Context(NamedTuple):
    """A context says what the others do to each agent. ``of(state, action)`` gives each a number from 0 to ``values − 1``."""

    of: Callable[[Tensor, Tensor], Tensor]
    values: int

    @property
    def width(self) -> int:
        """Count the contexts, together with *apart*, which is the last."""
        return self.values + 1

    def columns(self, state: Tensor, action: Tensor, coordinated: Tensor | None = None) -> Tensor:
        """Number each action with its context. The terms are a Q-table that has these numbers as its actions."""
        context = self.of(state, action)
        if coordinated is not None:
            context = context.masked_fill(~coordinated[..., None], self.values)
        return action * self.width + context

    def changed_by_others(self, state: Tensor, action: Tensor, greedy: Tensor) -> Tensor:
        """Say whether each agent's context would have been another, had all the others taken their ``greedy`` action."""
        is_itself = torch.eye(state.shape[-1], dtype=torch.bool, device=state.device)
        strays_alone = torch.where(is_itself, action[:, :, None], greedy[:, :, None])
        repeated = state[:, :, None].expand_as(strays_alone)
        contexts = self.of(repeated.flatten(1, 2), strays_alone.flatten(1, 2)).view_as(strays_alone)
        return contexts.diagonal(dim1=2, dim2=3) != self.of(state, action)


def others_with_the_same_action(state: Tensor, action: Tensor, of_others: Tensor | None = None) -> Tensor:
    """Count them as 0, 1, or 2 for more. The others may be taken to act as in ``of_others``."""
    of_others = action if of_others is None else of_others
    if action.is_cpu:
        takers = action.new_zeros(*action.shape[:-1], int(action.maximum(of_others).max()) + 1)
        takers = takers.scatter_add_(-1, of_others, (state >= 0).long()).gather(-1, action)
    else:
        # To ask for the number of actions would be to wait for the device.
        taken, action = of_others.masked_fill(state < 0, -1).sort().values, action.contiguous()
        takers = torch.searchsorted(taken, action, right=True) - torch.searchsorted(taken, action)
    return (takers - (action == of_others).long()).clamp(0, 2)


DEFAULT_CONTEXT = Context(others_with_the_same_action, 3)
"""That of a problem which has none of its own. The leader starts from it, and learns a better one."""


class JointRecord(NamedTuple):
    """The joint steps of a team's twin, as ``[step, agent]`` on the CPU. An absent agent has the state −1."""

    state: Tensor
    action: Tensor
    cost: Tensor
    next_state: Tensor
    coordinated: Tensor
    stays_coordinated: Tensor
    """Both are ``[step]``."""


@functools.lru_cache(8)
def joint_actions(agents: int, actions: int, device: torch.device | str = "cpu") -> Tensor:
    """List the joint actions as ``[joint action, agent]``. The last agent's action changes fastest."""
    return torch.stack(digits(torch.arange(actions**agents, device=device), [actions] * agents), dim=-1)


def mask_by_context(action_mask: Tensor, context: Context) -> Tensor:
    return action_mask.repeat_interleave(context.width, dim=-1)
