"""A Q-table for each agent of each run."""

from typing import Any

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels import tables


def _by_entry(table: Tensor) -> Tensor:
    """Return a view with ``state·actions + action`` as its last dimension. That number is negative for state −1."""
    return table.reshape(*table.shape[:2], -1)


@arithmetic
def _read(state: Tensor, action: Tensor, values: Tensor) -> Tensor:
    return tables.read(state * values.shape[-1] + action, _by_entry(values))


@arithmetic
def _write(state: Tensor, action: Tensor, values: Tensor, value: Tensor) -> None:
    tables.write(state * values.shape[-1] + action, _by_entry(values), value)


@arithmetic
def _update(state: Tensor, action: Tensor, values: Tensor, visits: Tensor, *rule: Any) -> None:
    tables.move_towards(state * values.shape[-1] + action, _by_entry(values), _by_entry(visits), *rule)


class DenseTable(Stateful):
    """A Q-table ``values[run, agent, state, action]``, in costs. Arguments and results are ``[run, batch, agent]``.

    Masked entries keep their finite starting value and are never read. State −1 is worth 0 and is never updated.
    Ties between actions go to the first, or with the keys ``ties[run]`` to one drawn for each agent and state.
    """

    saved = ("values", "visits")

    def __init__(self, action_mask: Tensor, agents: int, *, counted: bool = True, ties: Tensor | None = None) -> None:
        runs, _, states, self.actions = action_mask.shape
        self.action_mask, self.ties = action_mask, ties
        self.values = torch.zeros(runs, agents, states, self.actions, device=action_mask.device)
        self.visits = torch.zeros_like(self.values, dtype=torch.int32) if counted else None

    def fill(self, value: Tensor) -> None:
        """Start every entry at ``value[run, agent]``."""
        self.values.copy_(value[..., None, None])

    def least(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the least value among the valid actions, and an action that has it."""
        if self.ties is None:
            return tables.least(self.values, self.action_mask, state)
        return tables.least_at_random(self.values, self.action_mask, state, self.ties)

    def least_value(self, state: Tensor) -> Tensor:
        return tables.least(self.values, self.action_mask, state)[0]

    def rows(self, state: Tensor) -> Tensor:
        """Return the states' values as ``[run, batch, agent, action]``."""
        return tables.rows(self.values, state)

    def read(self, state: Tensor, action: Tensor) -> Tensor:
        return _read(state, action, self.values)

    def write(self, state: Tensor, action: Tensor, value: Tensor) -> None:
        """Set entries. One that comes twice must get the same value."""
        _write(state, action, self.values, value)

    def add_mean(self, state: Tensor, action: Tensor, amount: Tensor) -> None:
        """Add to each entry the mean of the amounts that are for it. Their sum would overshoot with many streams."""
        runs, agents, states, _ = self.values.shape
        table = torch.arange(runs * agents, device=state.device).view(runs, 1, agents)
        entry = ((table * states + state) * self.actions + action)[state >= 0]
        distinct, which, count = entry.unique(return_inverse=True, return_counts=True)
        self.values.view(-1)[distinct] += (
            amount.new_zeros(len(distinct)).index_add(0, which, amount[state >= 0]) / count
        )

    def next_rate(self, state: Tensor, action: Tensor, rates: Tensor) -> Tensor:
        """Return the learning rate that these entries' next update will have."""
        assert self.visits is not None
        visits = tables.rows(self.visits, state).gather(-1, action[..., None])[..., 0]
        return rates[visits.clamp(max=len(rates) - 1)]

    def update(self, state: Tensor, action: Tensor, target: Tensor, rates: Tensor, rising: float = 1.0) -> None:
        """Move entries towards their targets; see ``kernels.tables.move_towards``."""
        assert self.visits is not None, "a table that does not count visits can only be written"
        _update(state, action, self.values, self.visits, target, rates, rising)
