"""Keeps a team to the joint actions of a logger that coordinated its agents.

Such a logger never lets two agents collide, so its log cannot show what a collision costs, and each agent's own actions
all look safe. A pair of two agents' actions is *avoided* if the samples have it far less often than chance would. A joint
action with such a pair gives way to the logged one of the most similar joint state. All of this is done on the CPU.
"""

import math

import torch
from torch import Tensor

from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.cousins.base import PRICE
from torchmemq.qlearning.memq.logger import LEAST_RATIO

KEPT_STEPS = 4096
"""The last so many logged joint steps are what the team falls back on."""


class JointSupport(Stateful):
    """It holds nothing until there is a log. States and actions are ``[step, agent]``, and an absent agent's state is −1."""

    saved = ("together", "state", "action")

    def __init__(self, agents: int, actions: int) -> None:
        self._agents, self._actions = agents, actions
        self.together: Tensor | None = None
        """``[agent·action, agent·action]``: in how many coordinated steps both were taken, since the first log."""
        self.state: Tensor | None = None
        self.action: Tensor | None = None
        self.loaded()

    def loaded(self) -> None:
        self.together, self.state, self.action = (
            None if part is None else part.cpu() for part in (self.together, self.state, self.action)
        )
        self._found: tuple[Tensor, Tensor, Tensor] | None = None

    def _taken(self, state: Tensor, action: Tensor) -> Tensor:
        return (torch.nn.functional.one_hot(action, self._actions) * (state >= 0)[..., None]).flatten(1).float()

    def keep(self, state: Tensor, action: Tensor) -> None:
        """Keep logged steps to fall back on. They are still to be counted."""
        if self.state is None or self.action is None:
            self.state, self.action = state[:0], action[:0]
            self.together = torch.zeros((self._agents * self._actions,) * 2, dtype=torch.long)
        self.state, self.action = (
            torch.cat([self.state, state])[-KEPT_STEPS:],
            torch.cat([self.action, action])[-KEPT_STEPS:],
        )
        self._found = None

    def count(self, state: Tensor, action: Tensor) -> None:
        if self.together is not None:
            for taken in map(self._taken, state.cpu().split(KEPT_STEPS), action.cpu().split(KEPT_STEPS)):
                self.together += (taken.T @ taken).long()
            self._found = None

    def _avoided(self) -> Tensor:
        """Flag the pairs that are rare beside chance, by a likelihood ratio that pays for the number of pairs."""
        assert self.together is not None
        seen = self.together.view(self._agents, self._actions, self._agents, self._actions).double()
        steps = seen.sum((1, 3), keepdim=True).clamp(min=1)
        expected = seen.sum(1, keepdim=True) * seen.sum(3, keepdim=True) / steps
        evidence = torch.xlogy(seen, seen / expected.clamp(min=1e-30)) + expected - seen
        is_avoided = (seen < LEAST_RATIO * expected) & (evidence > PRICE + math.log(seen.numel()))
        is_avoided &= ~torch.eye(self._agents, dtype=torch.bool)[:, None, :, None]
        return is_avoided.view_as(self.together).float()

    def _has_avoided(self, state: Tensor, action: Tensor, avoided: Tensor) -> Tensor:
        taken = self._taken(state, action)
        return ((taken @ avoided) * taken).any(-1)

    def supported(self, state: Tensor, action: Tensor, coordinated: Tensor, allowed: Tensor) -> Tensor:
        """Return the joint actions, with logged ones in place of those with an avoided pair. ``allowed`` has the masks."""
        if self.state is None or self.action is None:
            return action
        if self._found is None:
            avoided = self._avoided()
            is_usual = ~self._has_avoided(self.state, self.action, avoided)
            self._found = avoided, self.state[is_usual].flip(0), self.action[is_usual].flip(0)
        (avoided, logged_states, logged_actions), device = self._found, action.device
        state, action, allowed = state.cpu(), action.cpu().clone(), allowed.cpu()
        for step in (self._has_avoided(state, action, avoided) & coordinated.cpu()).nonzero()[:, 0].tolist():
            is_allowed = (allowed[step].T.gather(0, logged_actions) | (state[step] < 0)).all(-1)
            if is_allowed.any():
                alike = (logged_states == state[step]).sum(-1)
                action[step] = logged_actions[alike.masked_fill(~is_allowed, -1).argmax()]
        return action.to(device)
