"""Centralised MEMQ: all the agents as one, on the true joint state and the joint action."""

from typing import Any, cast

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import OF_ANY_ENSEMBLE, Learner, TabularLearner, tuned_for
from torchmemq.qlearning.algos.mixed_memq import (
    SparseCooperation,
    joint_table_bytes,
    leaders_bytes,
    leaders_settings,
    table_kind_of,
)
from torchmemq.qlearning.coordination.context_leader import ContextLeader
from torchmemq.qlearning.coordination.leaders import AdditiveLeader
from torchmemq.qlearning.coordination.reports import Reports
from torchmemq.qlearning.envs.base import Observation, Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, view_of
from torchmemq.qlearning.kernels import tables
from torchmemq.qlearning.memq.afterstates import AfterstateValues
from torchmemq.qlearning.memq.cousins import Memq, cousin_orders
from torchmemq.qlearning.policies.tabular import CentralPolicy, MixedPolicy
from torchmemq.qlearning.tables.central import CentralTable
from torchmemq.qlearning.tables.joint import JointTable
from torchmemq.qlearning.tables.leader import LeaderTable
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.interfaces import Need, classes_of

UNITS_PER_FOLLOWER = 3
"""A state and a cost up, and an action down."""


class CentralMemq(TabularLearner):
    """With the paper's exact table. The ensemble is that table's own ``value``, and the PTT counts on the same entries."""

    saved = ("memq", "index", "untried")
    tuned = tuned_for(
        aggregate=(None, 1, 1, 0.5),
        cochannel=(None, 1, 1, 1),
        handover=(0.5, 1, 1, 1),
        coordination=(None, 1, 1, 1),
        paper_budget=(None, 1, 1, 0.5),
    )
    boltzmann = False
    replaceable = ("cousins.weighting",)
    cousin_defaults = SparseCooperation.cousin_defaults

    @classmethod
    def _is_by_terms(cls, config: Config) -> bool:
        """A subclass builds on the exact table, and so keeps it unless it is told otherwise."""
        joint_table = config.learning.joint_table
        asked = cls is CentralMemq or joint_table != "auto"
        has_several = classes_of(config)[0].offers(Need.SEVERAL_AGENTS, config.env)
        return asked and has_several and table_kind_of(config) in ("network", "context")

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        of_any = super().settings_read(config)
        if not cls._is_by_terms(config):
            of_planning = (f"cousins.{name}" for name in ("backup", "updates", "replay", "refresh", "pool_actions"))
            return *of_any, "learning.joint_table", *OF_ANY_ENSEMBLE, *of_planning
        of_future = OF_ANY_ENSEMBLE if table_kind_of(config) == "network" else ()
        return (
            *(name for name in of_any if name != "learning.rate"),
            *leaders_settings(config, fits_future=False),
            *of_future,
        )

    @classmethod
    def begin(cls, config: Config, env: Any) -> Learner:
        if not cls._is_by_terms(config):
            return super().begin(config, env)
        return (CentralByTerms if table_kind_of(config) == "network" else CentralByContext).begin(config, env)

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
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
        if cls._is_by_terms(config):
            return super().bytes_per_run(config, spaces) + leaders_bytes(config, spaces)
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


class CentralByTerms(TabularLearner):
    """With the leader's table that generalises, in every state. Its future terms are a MEMQ ensemble over the moves."""

    saved = ("joint", "reports", "afterstates", "untried")
    boltzmann = False

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        plan = cast(Any, env).radio_plan()
        self.joint, self.untried = LeaderTable(plan), self.new_table(counted=False)
        self.reports = Reports(self.joint, config.cousins, 1, config.trainer.steps)
        self.afterstates = AfterstateValues(
            config.cousins,
            self.gamma,
            self.schedules,
            env.batch,
            plan.station,
            plan.valid,
            handover=plan.serving_slots > 1,
        )

    def start(self, value: Tensor) -> None:
        self.untried.fill(value)
        self.afterstates.fill(sum_in_order(value) / self.spaces.agents)

    def choose(self, observation: Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.policy().act(observation), step)

    def learn(self, transition: Transition, step: int) -> None:
        state, everywhere = transition.observation.state, torch.ones_like(transition.observation.coordinated)
        self.reports.record(state, transition.action, transition.cost, None, everywhere)
        self.afterstates.record(self.joint.cells(state)[0], self.joint.cells(transition.next.state)[0])
        if self.reports.is_due(step):
            self.reports.refit()
            self.afterstates.sweep(self.reports.usual_costs(), self.joint.handover, step)
            self.joint.ahead.copy_(self.afterstates.ahead())
        self.ledger.send("protocol", UNITS_PER_FOLLOWER * (self.spaces.agents - 1) * self.batch.streams)

    def policy(self) -> MixedPolicy:
        return MixedPolicy(self.untried, AdditiveLeader(self.joint), always=True)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.afterstates.measures() | self.joint.measures(self.spaces.agents)


class CentralByContext(TabularLearner):
    """With the leader's table for any problem, in every state."""

    saved = ("leader", "untried")
    boltzmann = False

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.leader = ContextLeader(view_of(env, config.cousins.twins), config.cousins, self.gamma, self.schedules, 1)
        self.untried = self.new_table(counted=False)

    def start(self, value: Tensor) -> None:
        self.untried.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        greedy = self.policy().act(observation)
        explored = self.explore(observation.state, greedy, step)
        return self.explore_less(greedy, explored, self.leader.exploring_share(observation.state), step)

    def learn(self, transition: Transition, step: int) -> None:
        state, everywhere = transition.observation.state, torch.ones_like(transition.observation.coordinated)
        self.leader.record(state, transition.action, transition.cost, transition.next_state, everywhere, everywhere)
        self.leader.plan(step)
        self.ledger.send("protocol", UNITS_PER_FOLLOWER * (self.spaces.agents - 1) * self.batch.streams)

    def policy(self) -> MixedPolicy:
        return MixedPolicy(self.untried, self.leader, always=True)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.leader.measures(self.spaces.agents)


LEARNER = CentralMemq
