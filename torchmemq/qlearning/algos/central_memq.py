"""Centralised MEMQ: all the agents as one, on the true joint state and the joint action."""

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import TabularLearner, tuned_for
from torchmemq.qlearning.algos.mixed_memq import joint_table_bytes
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.kernels import tables
from torchmemq.qlearning.memq.cousins import Memq, cousin_orders
from torchmemq.qlearning.policies.tabular import CentralPolicy
from torchmemq.qlearning.tables.central import CentralTable
from torchmemq.qlearning.tables.joint import JointTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT

UNITS_PER_FOLLOWER = 3
"""A state and a cost up, and an action down."""


class CentralMemq(TabularLearner):
    """The ensemble is the joint table's own ``value``, and the PTT counts on the same entries."""

    saved = ("memq", "index", "untried")
    tuned = tuned_for(
        aggregate=(None, 1, 1, 0.5),
        cochannel=(None, 1, 1, 0.5),
        handover=(None, 1, 1, 0.5),
        coordination=(None, 1, 1, 1),
        paper_budget=(None, 1, 1, 0.5),
    )
    boltzmann = False

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)

        batch, (agents, states, actions) = env.batch, env.spaces[:3]
        self.joint = JointTable(batch.runs, agents, states, actions, 1, batch.device)
        self.index, self.untried = self.joint.index, self.new_table(counted=False)
        self.index.entries.add_field("choices", torch.long)
        fields = iter(f"environment_{n}" for n in range(1 + config.cousins.count))
        self.memq = Memq(
            config.cousins,
            self.gamma,
            self.schedules,
            batch,
            EstimatedPTT(batch, 1, 1, pairs=self.joint.entries),
            lambda counted: CentralTable(self.joint, next(fields) if counted else "value", counted=counted),
            cousin_orders(config.cousins, batch, 1),
            lambda steps: min((states * actions) ** agents, steps * batch.streams),
        )

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return (
            super().bytes_per_run(config, spaces)
            + joint_table_bytes(config.trainer, spaces) * (4 + config.cousins.count) * 3 // 4
        )

    def start(self, value: Tensor) -> None:
        self.untried.fill(value)
        self.memq.fill(sum_in_order(value)[:, None])

    def choose(self, observation: Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.policy().act(observation), step)

    def learn(self, transition: Transition, step: int) -> None:
        ended = None if transition.terminated is None else transition.terminated.all(-1)
        number = self._number(transition.observation.state, None)
        next_number = self._number(transition.next.state, None if ended is None else ~ended)
        code, cost = self.joint.codes.encode(transition.action), sum_in_order(transition.cost)
        self.memq.learn(number[..., None], code[..., None], cost[..., None], next_number[..., None], step)
        self.index.entries.fields["most_visits"].scatter_(1, number, 1)
        self.ledger.send("protocol", UNITS_PER_FOLLOWER * (self.spaces.agents - 1) * self.batch.streams)

    def _number(self, state: Tensor, where: Tensor | None) -> Tensor:
        """Number joint states, and note how many valid joint actions each has."""
        number = self.joint.number(state, where)
        choices = tables.rows(self.action_mask, state).sum(-1).prod(-1)
        self.index.entries.fields["choices"].scatter_reduce_(1, number.clamp(min=0), choices * (number >= 0), "amax")
        return number

    def policy(self) -> CentralPolicy:
        return CentralPolicy(self.untried, self.joint)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


LEARNER = CentralMemq
