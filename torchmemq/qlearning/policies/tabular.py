"""Policies that are greedy on Q-tables."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmemq.qlearning.coordination.leader import carried_out, decide
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import JointTable
from torchmemq.qlearning.tables.leader import LeaderTable, RadioPlan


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
        return _all_with_the_leader(self.leads(observation), observation)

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


class LedPolicy(LocalPolicy):
    """Local tables, and in coordinated states a leader whose table generalises."""

    kind = "led"

    def __init__(self, local: DenseTable, joint: LeaderTable, *, always: bool = False) -> None:
        """A leader that decides ``always`` is a central controller."""
        super().__init__(local)
        self.joint, self.always = joint, always

    def leads(self, observation: Observation) -> Tensor:
        return observation.coordinated | self.always

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        orders = self.joint.orders(observation.state if estimate is None else estimate, self.leads(observation))
        return carried_out(orders, self.local, observation.state)

    def values(self, observation: Observation, action: Tensor) -> Tensor:
        return self.joint.read(observation.state, action, super().values(observation, action), self.leads(observation))

    def partners(self, observation: Observation) -> Tensor:
        return _all_with_the_leader(self.leads(observation), observation)

    def joint_hits(self, observation: Observation) -> Tensor:
        return self.leads(observation) & self.joint.ready[:, None]

    def export(self, run: int) -> dict[str, Tensor]:
        return super().export(run) | self.joint.export(run) | {"leads_always": torch.tensor(self.always)}

    @classmethod
    def on_network(cls, tensors: Mapping[str, Tensor], plan: RadioPlan) -> "LedPolicy":
        local = LocalPolicy.restore(tensors).local
        return cls(local, LeaderTable.restore(tensors, plan), always=bool(tensors["leads_always"]))


def _all_with_the_leader(leads: Tensor, observation: Observation) -> Tensor:
    return (leads.long() - 1)[..., None, None].expand(*observation.state.shape, 1)
