"""Centralised MEMQ: all the agents as one, on the true joint state and the joint action."""

from typing import Any, cast

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import OF_ANY_ENSEMBLE, Learner, TabularLearner
from torchmemq.qlearning.algos.team import Team
from torchmemq.qlearning.default_parts import FollowsThePaper
from torchmemq.qlearning.envs.base import Observation, Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, view_of
from torchmemq.qlearning.kernels import tables
from torchmemq.qlearning.leaders.base import CentralLeader, NamedLeader
from torchmemq.qlearning.leaders.context.leader import ContextLeader
from torchmemq.qlearning.leaders.exact.central import CentralTable
from torchmemq.qlearning.leaders.exact.leader import ExactLeader, joint_table_bytes
from torchmemq.qlearning.leaders.exact.table import JointTable
from torchmemq.qlearning.leaders.named import leader_named
from torchmemq.qlearning.leaders.radio.leader import CentralRadioLeader, RadioLeader
from torchmemq.qlearning.memq.ensemble import EnsembleMemq, cousin_orders
from torchmemq.qlearning.policies.tabular import CentralPolicy, MixedPolicy
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.interfaces import Need, Part, classes_of

UNITS_PER_FOLLOWER = 3
"""A state and a cost up, and an action down."""
CENTRAL_LEADERS: dict[type[NamedLeader], type[CentralLeader]] = {
    RadioLeader: CentralRadioLeader,
    ContextLeader: ContextLeader,
}


class CentralMemq(FollowsThePaper, TabularLearner):
    """Central MEMQ on the paper's exact table. The ensemble is that table's ``value``, and the PTT counts on its entries."""

    saved = ("memq", "index", "untried")
    tuned = tuned.CENTRAL_MEMQ
    boltzmann = False
    replaceable = ("cousins.weighting",)
    cousin_defaults = Team.cousin_defaults

    @classmethod
    def _leader_by_terms(cls, config: Config) -> type[CentralLeader] | None:
        """Return our leader for the problem, if it takes the exact table's place. A subclass must ask for that by name."""
        name = config.learning.joint_table
        if name == "none":
            raise InputError("leader=none: central_memq is nothing but its leader. Choose another, or use algo=memq.")
        has_several = classes_of(config)[0].offers(Need.SEVERAL_AGENTS, config.env)
        if not has_several or (cls is not CentralMemq and name == "auto"):
            return None
        return CENTRAL_LEADERS.get(leader_named(config))

    @classmethod
    def begin(cls, config: Config, env: Any) -> Learner:
        if (leader := cls._leader_by_terms(config)) is None:
            return super().begin(config, env)
        return CentralByTerms(config, view_of(env, config.cousins.twins), leader)

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        leader = cls._leader_by_terms(config) or ExactLeader
        return [leader.part(config)._replace(role="Central learner")]

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        of_any = super().settings_read(config)
        if (leader := cls._leader_by_terms(config)) is None:
            of_planning = (f"cousins.{name}" for name in ("backup", "updates", "replay", "refresh", "pool_actions"))
            return *of_any, "learning.joint_table", *OF_ANY_ENSEMBLE, *of_planning
        of_future = OF_ANY_ENSEMBLE if leader is CentralRadioLeader else ()
        return *(name for name in of_any if name != "learning.rate"), *leader.settings_read(config), *of_future

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)

        batch, (agents, states, actions) = env.batch, env.spaces[:3]
        self.joint = JointTable(batch.runs, agents, states, actions, 1, batch.device)
        self.index, self.untried = self.joint.index, self.new_table(counted=False)
        self.index.entries.add_field("choices", torch.long)
        fields = iter(f"environment_{n}" for n in range(1 + config.cousins.count))
        self.memq = EnsembleMemq(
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
        if leader := cls._leader_by_terms(config):
            return super().bytes_per_run(config, spaces) + leader.bytes_per_run(config, spaces)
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
        run, stream = (number >= 0).nonzero(as_tuple=True)
        self.index.entries.fields["choices"][run, number[run, stream]] = choices[run, stream]
        return number

    def policy(self) -> CentralPolicy:
        return CentralPolicy(self.untried, self.joint)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


class CentralByTerms(TabularLearner):
    """One of our leaders, whose table is a sum of terms, decides in every state."""

    saved = ("leader", "untried")
    boltzmann = False

    def __init__(self, config: Config, env: AnyEnvironment, leader: type[CentralLeader]) -> None:
        super().__init__(config, env)
        # With no local tables to fall back on, the leader's table is used from its first report.
        at_once = config.model_copy(update={"learning": config.learning.model_copy(update={"min_visits": 1})})
        self.leader = cast(CentralLeader, leader.from_settings(at_once, self.schedules, view_of(env)))
        self.untried = self.new_table(counted=False)

    def start(self, value: Tensor) -> None:
        self.untried.fill(value)
        self.leader.start(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        greedy = self.policy().act(observation)
        explored = self.explore(observation.state, greedy, step)
        return self.explore_less(greedy, explored, self.leader.exploring_share(observation.state), step)

    def learn(self, transition: Transition, step: int) -> None:
        state = transition.observation.state
        self.leader.learn_everywhere(state, transition.action, transition.cost, transition.next_state, step)
        self.ledger.send("protocol", UNITS_PER_FOLLOWER * (self.spaces.agents - 1) * self.batch.streams)

    def policy(self) -> MixedPolicy:
        return MixedPolicy(self.untried, self.leader, always=True)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.leader.measures(self.spaces.agents)


LEARNER = CentralMemq
