"""Policies that are greedy on Q-tables."""

from collections.abc import Mapping

import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.leaders.base import HasLeader, Leader, LocalValues
from torchmemq.qlearning.leaders.context.fixed import FixedContextLeader
from torchmemq.qlearning.leaders.exact.leader import ExactLeader
from torchmemq.qlearning.leaders.exact.table import JointTable
from torchmemq.qlearning.leaders.radio.leader import RadioLeader
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.tables.dense import DenseTable


class LocalPolicy(Policy):
    """Each agent follows its own table. The joint value is the sum of the local ones."""

    kind = "local"

    def __init__(self, local: DenseTable) -> None:
        self.local = local

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        return self.local.least(observation.state)[1]

    def values(self, observation: Observation, action: Tensor) -> Tensor | None:
        return self.local.read(observation.state, action).sum(-1)

    def export(self, run: int) -> dict[str, Tensor]:
        ties = {} if self.local.ties is None else {"ties": self.local.ties[run, None]}
        return {"q": self.local.values[run], "action_mask": self.local.action_mask[run], **ties}

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor]) -> "LocalPolicy":
        local = DenseTable(tensors["action_mask"][None], len(tensors["q"]), counted=False, ties=tensors.get("ties"))
        local.values.copy_(tensors["q"])
        return LocalPolicy(local)


class MixedPolicy(LocalPolicy, HasLeader):
    """Local tables, overridden in coordinated states by a leader. One that decides ``always`` is a central controller."""

    kind = ExactLeader.kind

    leader: Leader

    def __init__(self, local: DenseTable, joint: Leader | JointTable, *, always: bool = False) -> None:
        super().__init__(local)
        self.leader, self.always = ExactLeader(joint) if isinstance(joint, JointTable) else joint, always
        if not isinstance(self.leader, ExactLeader):
            vars(self)["kind"] = self.leader.kind

    def leads(self, observation: Observation) -> Tensor:
        """Return ``[run, batch]``: where the leader is consulted."""
        return observation.coordinated | self.always

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        leads, state = self.leads(observation), observation.state if estimate is None else estimate
        local = self.leader.local_values(self.local, observation.state, leads)
        return local.carry_out(self.leader.decide(state, leads, local))

    def act_without_orders(self, observation: Observation) -> Tensor:
        return self.leader.local_values(self.local, observation.state, self.leads(observation)).action

    def values(self, observation: Observation, action: Tensor) -> Tensor | None:
        absent = self.local.read(observation.state, action).sum(-1)
        return self.leader.values(observation.state, action, absent, self.leads(observation))

    def partners(self, observation: Observation) -> Tensor:
        """Name the first agent, who is the leader, as everyone's partner."""
        return (self.leads(observation).long() - 1)[..., None, None].expand(*observation.state.shape, 1)

    def joint_hits(self, observation: Observation) -> Tensor:
        return self.leader.covers(
            observation.state, self.leads(observation), LocalValues(self.local, observation.state)
        )

    def export(self, run: int) -> dict[str, Tensor]:
        always = (
            {"leads_always": torch.tensor(self.always)}
            if self.kind in (RadioLeader.kind, FixedContextLeader.kind)
            else {}
        )
        return super().export(run) | self.leader.export(run) | always

    @classmethod
    def restore(cls, tensors: Mapping[str, Tensor], leader: Leader | None = None) -> "MixedPolicy":
        """Restore a stored policy. Without a ``leader``, the tensors hold the paper's exact table."""
        local = LocalPolicy.restore(tensors).local
        if leader is not None:
            return cls(local, leader, always=bool(tensors.get("leads_always", False)))
        _, states, actions = tensors["q"].shape
        entries = tensors["joint_state"], tensors["joint_action"], tensors["joint_q"]
        return cls(local, JointTable.restore(*entries, states, actions))


class CentralPolicy(MixedPolicy):
    """The paper's joint table in every state. The local tables hold only the value of what was never tried."""

    kind = "central"

    def leads(self, observation: Observation) -> Tensor:
        return torch.ones_like(observation.coordinated)
