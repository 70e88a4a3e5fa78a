"""The interface of a leader. Joint states and actions are ``[run, batch, agent]``, and values are costs."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.kernels.tables import at_entries, select
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.interfaces import Part


class JointDecision(NamedTuple):
    """A leader's best joint action. Where it is not ``given``, the action must only be in range."""

    action: Tensor
    """``[run, batch, agent]``."""
    value: Tensor
    """``[run, batch]``: the action's joint Q-value, in costs."""
    given: Tensor
    """``[run, batch]``: where the leader gives an order."""
    terms: Tensor | None = None
    """``[run, batch, agent]``: each agent's term of the value, if the value is a sum."""


@arithmetic
def _joint_value(given: Tensor, value: Tensor, local_values: Tensor) -> Tensor:
    return select(given, value, sum_in_order(local_values))


class LocalValues:
    """The local tables' values at the agents' true states. The agents can send these to the leader, but not the states."""

    def __init__(self, table: DenseTable, state: Tensor) -> None:
        self._table, self._state = table, state
        self.value, self.action = table.least(state)

    def rows(self, run: Tensor, batch: Tensor) -> Tensor:
        """Return the local values ``[place, agent, action]`` at these places, infinite where masked."""
        table, state = self._table, self._state[run, batch]
        agent = torch.arange(state.shape[1], device=run.device)
        valid = table.action_mask[run[:, None], agent % table.action_mask.shape[1], state]
        return table.values[run[:, None], agent, state].masked_fill(~valid, torch.inf)

    def joint_value(self, decision: JointDecision) -> Tensor:
        """Return the leader's value where it has one, and elsewhere the sum of the agents' least."""
        return _joint_value(decision.given, decision.value, self.value)

    def carry_out(self, decision: JointDecision) -> Tensor:
        """Return the leader's actions where it gave any. An agent that cannot take its action, or has none, keeps its best."""
        if decision.action is self.action:
            return self.action
        mask = self._table.action_mask
        entry = torch.add(decision.action, self._state, alpha=self._table.actions)
        if mask.shape[1] > 1:
            entry = entry + torch.arange(mask.shape[1], device=entry.device) * mask[0, 0].numel()
        return torch.where(decision.given[..., None] & at_entries(mask, entry), decision.action, self.action)


class Report(NamedTuple):
    """A report is one step as the leader knows it. The leader may learn only where the step was ``coordinated``."""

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
    """A leader chooses the joint action in coordinated states. Write ``decide`` and ``learn``.

    Name what it learns in ``saved``, with the run as the first dimension.
    """

    kind: ClassVar[str] = "own_leader"
    """The name under which its policy is stored."""
    reads_local_values: ClassVar[bool] = False
    """Whether the agents must send it their ``LocalValues``. Those messages are then counted."""

    @abstractmethod
    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        """Return the best joint action at the estimated ``state``, where it is ``coordinated``."""

    @abstractmethod
    def learn(self, report: Report, step: int) -> None:
        """Learn from one joint step."""

    def local_values(self, local: DenseTable, state: Tensor, coordinated: Tensor) -> LocalValues:
        """Return what the agents would do without an order."""
        return LocalValues(local, state)

    def without_cousins(self) -> "Leader":
        """Return the leader as it would be on the reports alone."""
        return self

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor | None:
        """Return the joint Q-values ``[run, batch]``, with ``absent`` where it has none. AQD needs them."""
        return None

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        """Flag the states in which the leader would give an order."""
        return self.decide(state, coordinated, local).given

    def measures(self, agents: int) -> dict[str, Tensor]:
        """Return any measures of the leader, each ``[run]``."""
        return {}

    def export(self, run: int) -> dict[str, Tensor]:
        """Return what a stored policy holds of one run."""
        return {f"leader.{name}": value for name, value in self.state_of_run(run).items()}


class NamedLeader(Leader):
    """A leader that the settings can name. It also says what it reads, what it needs to be sent, and how large it gets."""

    gives_orders: ClassVar[bool] = True
    reads_targets = True
    """Whether it learns from Table II's targets, for which agents that part must send their local values."""

    @classmethod
    @abstractmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "NamedLeader": ...

    @classmethod
    @abstractmethod
    def part(cls, config: Config) -> Part:
        """Describe the leader for the first lines of a run."""

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        """Return the prefixes of the settings that the leader uses."""
        return ("learning.joint_table",)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        """Estimate the memory that the leader takes for one run."""
        return 0

    def exploring_share(self, state: Tensor) -> Tensor | None:
        """Return the share of its ε that each agent uses, or ``None`` if all use the whole of it."""
        return None

    def refresh(self) -> None:
        """Bring a table that is fitted only now and then up to the last report."""

    def sample_units(self, coordinated: Tensor) -> Tensor | int:
        """Count the units ``[run]`` that each agent sends it of uncoordinated steps, if there is no common buffer."""
        return 0


class CentralLeader(NamedLeader):
    """A leader whose table generalises, so that ``central_memq`` can let it decide in every state."""

    def start(self, value: Tensor) -> None:
        """Take note of each agent's initial ``value[run, agent]``, if the table has a use for one."""

    @abstractmethod
    def learn_everywhere(self, state: Tensor, action: Tensor, cost: Tensor, next_state: Tensor, step: int) -> None:
        """Learn from a joint step as if every state were coordinated."""


class HasLeader:
    leader: Any

    @property
    def joint(self) -> Any:
        """Return the table of a built-in leader."""
        return self.leader.joint

    @joint.setter
    def joint(self, table: Any) -> None:
        self.leader.joint = table
