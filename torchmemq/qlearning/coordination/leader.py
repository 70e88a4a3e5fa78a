"""The interface of a leader's table. Joint states and actions are ``[run, batch, agent]``, and values are costs."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.leader import JointDecision, at_entries


@arithmetic
def _joint_value(given: Tensor, value: Tensor, local_values: Tensor) -> Tensor:
    return select(given, value, sum_in_order(local_values))


class LocalValues:
    """What the agents' own tables say at their true states. They can send this to the leader, but not the states."""

    def __init__(self, table: DenseTable, state: Tensor) -> None:
        self._table, self._state = table, state
        self.value, self.action = table.least(state)

    def rows(self, run: Tensor, batch: Tensor) -> Tensor:
        """``[place, agent, action]`` at these places, infinite where masked."""
        table, state = self._table, self._state[run, batch]
        agent = torch.arange(state.shape[1], device=run.device)
        valid = table.action_mask[run[:, None], agent % table.action_mask.shape[1], state]
        return table.values[run[:, None], agent, state].masked_fill(~valid, torch.inf)

    def joint_value(self, decision: JointDecision) -> Tensor:
        """The leader's value where it has one, and elsewhere the sum of the agents' least."""
        return _joint_value(decision.given, decision.value, self.value)

    def carry_out(self, decision: JointDecision) -> Tensor:
        """The leader's actions where it gave any. An agent that cannot take its action, or has none, keeps its best."""
        if decision.action is self.action:
            return self.action
        mask = self._table.action_mask
        entry = torch.add(decision.action, self._state, alpha=self._table.actions)
        if mask.shape[1] > 1:
            entry = entry + torch.arange(mask.shape[1], device=entry.device) * mask[0, 0].numel()
        return torch.where(decision.given[..., None] & at_entries(mask, entry), decision.action, self.action)


class Report(NamedTuple):
    """One step as the leader knows it. It may learn only where the step was ``coordinated``."""

    state: Tensor
    """As estimated."""
    action: Tensor
    cost: Tensor
    coordinated: Tensor
    target: Tensor
    """``[run, batch]``: the joint target of the paper's Table II."""
    local_value: Tensor | None
    """Each agent's own value of its action, for a leader that ``reads_local_values``."""
    next_state: Tensor
    next_decision: JointDecision
    next_local_value: Tensor
    """Each agent's least value at its next state."""
    next_coordinated: Tensor | None = None
    terminated: Tensor | None = None
    """``[run, batch, agent]``, in a problem with episodes."""
    greedy: Tensor | None = None
    """The actions that the agents would have taken without exploring."""


class Leader(Stateful, ABC):
    """A table over joint states and joint actions. Name what it learns in ``saved``, with the run as first dimension."""

    kind: ClassVar[str] = "own_leader"
    """The name under which its policy is stored."""
    reads_local_values: ClassVar[bool] = False
    """Whether the agents must send it their ``LocalValues``. Those messages are then counted."""

    @abstractmethod
    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        """The best joint action at the estimated ``state``, where it is ``coordinated``."""

    @abstractmethod
    def learn(self, report: Report, step: int) -> None: ...

    def local_values(self, local: DenseTable, state: Tensor, coordinated: Tensor) -> LocalValues:
        """What the agents would do without an order."""
        return LocalValues(local, state)

    def without_cousins(self) -> "Leader":
        """As it would be on the reports alone."""
        return self

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor | None:
        """The joint Q-values ``[run, batch]``, with ``absent`` where it has none. AQD needs them."""
        return None

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        """Where a decision would be given."""
        return self.decide(state, coordinated, local).given

    def measures(self, agents: int) -> dict[str, Tensor]:
        """Any of its own, each ``[run]``."""
        return {}

    def export(self, run: int) -> dict[str, Tensor]:
        """What a stored policy holds of one run."""
        return {f"leader.{name}": value for name, value in self.state_of_run(run).items()}
