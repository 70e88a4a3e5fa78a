"""How much agents under a leader explore.

If each strayed as often as one agent alone does, no order would ever be seen to work. So they divide ε among them,
but not in a state that is still new to them, and not while they keep finding new states.
"""

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.base import Spaces

WELL_KNOWN = 30
"""The visits to a state, for each action, from which on it is explored less."""
GROWTH, PATIENCE = 1.1, 4
"""They explore in full for so many times the steps that it last took the known states to grow by this factor."""


class Familiarity(Stateful):
    saved = ("_visits", "_known", "_grown_at", "_steps")

    def __init__(self, batch: Batch, spaces: Spaces, *, common: bool) -> None:
        self._spaces, self._steps = spaces, 0
        shape = batch.runs, 1 if common else spaces.agents, spaces.states
        self._visits = torch.zeros(shape, dtype=torch.long, device=batch.device)
        self._known, self._grown_at = (self._visits.new_zeros(batch.runs) for _ in range(2))

    def add(self, state: Tensor) -> None:
        by_buffer = state.mT.reshape(*self._visits.shape[:2], -1)
        self._visits.scatter_add_(2, by_buffer.clamp(min=0), (by_buffer >= 0).long())
        self._steps += state.shape[1]
        known = self._visits.count_nonzero((1, 2))
        has_grown = known > self._known * GROWTH
        self._known, self._grown_at = (
            known.where(has_grown, self._known),
            self._grown_at.masked_fill(has_grown, self._steps),
        )

    def exploring_share(self, state: Tensor, crowd: Tensor | None = None) -> Tensor:
        """Return the share of ε that each agent in ``state[run, batch, agent]`` uses.

        An agent divides it with the ``crowd[run, agent]`` that may disturb it, which by default is everyone.
        """
        visits = self._visits.expand(-1, state.shape[-1], -1).gather(2, state.mT).mT
        of_state = WELL_KNOWN * self._spaces.actions / visits
        of_run = (PATIENCE * self._grown_at / max(1, self._steps)).square()
        share = of_state.maximum(of_run[:, None, None]).clamp(1 / self._spaces.agents, 1)
        return share if crowd is None else share.maximum(1 / crowd[:, None])
