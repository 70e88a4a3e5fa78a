"""The paper's leader: Q-learning on a table with an entry for each joint state and joint action."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import arithmetic
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config, TrainerSettings
from torchmemq.qlearning.envs.base import Spaces
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.leaders.base import JointDecision, LocalValues, NamedLeader, Report
from torchmemq.qlearning.leaders.exact.table import ActionCodes, JointTable
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.runs.interfaces import Part


def joint_table_bytes(trainer: TrainerSettings, spaces: Spaces) -> int:
    """Estimate the memory of one run's exact table, if every step adds an entry."""
    ActionCodes.check(spaces.agents, spaces.actions)
    entries = min(trainer.steps * trainer.streams, (spaces.states * spaces.actions) ** spaces.agents)
    return entries * (120 + 3 * spaces.agents)


@arithmetic
def _without_entries(local_value: Tensor, number: Tensor) -> tuple[Tensor, Tensor, bool]:
    trusted = number >= 0
    return sum_in_order(local_value), trusted, bool(trusted.any())


class ExactLeader(NamedLeader):
    """An entry that the table lacks is worth the sum of the agents' local values."""

    kind = "mixed"
    reads_local_values = True
    saved, saved_in_owner = ("joint",), True

    def __init__(self, joint: JointTable, schedules: Schedules | None = None) -> None:
        """Make the leader, which without ``schedules`` only decides."""
        self.joint, self._schedules = joint, schedules

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "ExactLeader":
        agents, states, actions = env.spaces[:3]
        joint = JointTable(env.batch.runs, agents, states, actions, config.learning.min_visits, env.batch.device)
        return cls(joint, schedules)

    @classmethod
    def part(cls, config: Config) -> Part:
        return Part("Leader", "exact", "the paper's", "Its table has an entry for each joint state and joint action.")

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return joint_table_bytes(config.trainer, spaces)

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        if not self.joint.may_be_trusted:
            return JointDecision(local.action, sum_in_order(local.value), torch.zeros_like(coordinated))
        number = self.joint.trusted(state, coordinated)
        value, given, is_any = _without_entries(local.value, number)
        if not is_any:
            return JointDecision(local.action, value, given)
        at = given.nonzero(as_tuple=True)
        least, action = self.joint.least(at[0], number[at], local.rows(*at), local.action[at])
        return JointDecision(local.action.index_put(at, action), value.index_put(at, least), given)

    def learn(self, report: Report, step: int) -> None:
        assert self._schedules is not None
        assert report.local_value is not None
        absent, rates = sum_in_order(report.local_value), self._schedules.rates(step)
        self.joint.update(report.state, report.action, absent, report.target, report.coordinated, rates)

    def values(self, state: Tensor, action: Tensor, absent: Tensor, coordinated: Tensor) -> Tensor:
        return self.joint.read(state, action, absent, coordinated)

    def covers(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> Tensor:
        return self.joint.trusted(state, coordinated) >= 0

    def export(self, run: int) -> dict[str, Tensor]:
        return dict(zip(("joint_state", "joint_action", "joint_q"), self.joint.export(run), strict=True))
