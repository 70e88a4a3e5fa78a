"""No leader: every agent acts on its local table, in coordinated states too."""

import torch
from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning.envs.view import EnvironmentView
from torchmemq.qlearning.leaders.base import JointDecision, LocalValues, NamedLeader, Report
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.runs.interfaces import Part


class NoLeader(NamedLeader):
    """The joint value is the sum of the local ones. That is right where no agent's action changes another's cost."""

    gives_orders = False
    reads_targets = False

    @classmethod
    def from_settings(cls, config: Config, schedules: Schedules, env: EnvironmentView) -> "NoLeader":
        return cls()

    @classmethod
    def part(cls, config: Config) -> Part:
        return Part("Leader", "none", "not the paper's", "There is no joint table, and no agent gets an order.")

    def decide(self, state: Tensor, coordinated: Tensor, local: LocalValues) -> JointDecision:
        return JointDecision(local.action, local.value[..., 0], torch.zeros_like(coordinated))

    def learn(self, report: Report, step: int) -> None:
        """There is no table to update."""
