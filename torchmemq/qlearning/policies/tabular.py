"""Policies that are greedy on Q-tables."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmemq.qlearning.coordination.leader import decide
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import JointTable


class LocalPolicy(Policy):
    """Each agent follows its own table. The joint value is the sum of the local ones."""

    kind = "local"

    def __init__(self, local: DenseTable) -> None:
        self.local = local

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        return self.local.least(observation.state)[1]

    def values(self, observation: Observation, action: Tensor) -> Tensor:
        return self.local.read(observation.state, action).sum(-1)

    def export(self, run: int) -> dict[str, Tensor]:
        ties = {} if self.local.ties is None else {"ties": self.local.ties[run, None]}
        return {"q": self.local.values[run], "action_mask": self.local.action_mask[run], **ties}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "LocalPolicy":
        local = DenseTable(tensors["action_mask"][None], len(tensors["q"]), counted=False, ties=tensors.get("ties"))
        local.values.copy_(tensors["q"])
        return LocalPolicy(local)


class MixedPolicy(LocalPolicy):
    """Local tables, overridden in coordinated states by the trusted entries of a joint table."""

    kind = "mixed"

    def __init__(self, local: DenseTable, joint: JointTable) -> None:
        super().__init__(local)
        self.joint = joint

    def leads(self, observation: Observation) -> Tensor:
        """``[run, batch]``: where the joint table is consulted."""
        return observation.coordinated

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        estimate = observation.state if estimate is None else estimate
        return decide(self.joint, self.local, observation.state, estimate, self.leads(observation)).action

    def values(self, observation: Observation, action: Tensor) -> Tensor:
        return self.joint.read(observation.state, action, super().values(observation, action), self.leads(observation))

    def partners(self, observation: Observation) -> Tensor:
        return (self.leads(observation).long() - 1)[..., None, None].expand(*observation.state.shape, 1)

    def joint_hits(self, observation: Observation) -> Tensor:
        return self.joint.trusted(observation.state, self.leads(observation)) >= 0

    def export(self, run: int) -> dict[str, Tensor]:
        state, action, value = self.joint.export(run)
        return {**super().export(run), "joint_state": state, "joint_action": action, "joint_q": value}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "MixedPolicy":
        _, states, actions = tensors["q"].shape
        joint = JointTable.restore(tensors["joint_state"], tensors["joint_action"], tensors["joint_q"], states, actions)
        return cls(LocalPolicy.restore(tensors).local, joint)


class CentralPolicy(MixedPolicy):
    """A joint table in every state. The local tables hold only the value of what was never tried."""

    kind = "central"

    def leads(self, observation: Observation) -> Tensor:
        return torch.ones_like(observation.coordinated)
