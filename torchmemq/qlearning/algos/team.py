"""Puts a leader and an estimator together from the settings, and adds up their messages, settings and memory."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from torchmemq.core.settings.config import Config, EstimatorSettings
from torchmemq.qlearning.algos.base import TabularLearner
from torchmemq.qlearning.default_parts import FollowsThePaper
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, EnvironmentView, view_of
from torchmemq.qlearning.estimation import named as estimators
from torchmemq.qlearning.estimation.base import Estimator
from torchmemq.qlearning.estimation.reported import Reported
from torchmemq.qlearning.leaders.base import HasLeader, Leader, NamedLeader
from torchmemq.qlearning.leaders.named import leader_named
from torchmemq.qlearning.leaders.protocol import Protocol
from torchmemq.qlearning.memq.local import OUR_COUSINS
from torchmemq.qlearning.policies.tabular import LocalPolicy, MixedPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.interfaces import Grid, Need, Part


class Team(FollowsThePaper, TabularLearner, HasLeader):
    """Agents with local tables, a leader and an estimator. ``mixed_memq.py`` has the algorithm that they follow."""

    needs = (Need.ACTING, Need.SEVERAL_AGENTS)
    saved: ClassVar[tuple[str, ...]] = ("leader", "estimator")
    replaceable: ClassVar[tuple[str, ...]] = ("learning.joint_table",)
    cousin_defaults: ClassVar[Mapping[str, Any]] = {"models": OUR_COUSINS["models"]}
    agents_share_samples: ClassVar[bool] = False
    leader: NamedLeader
    local: DenseTable
    """The tables of the agents' greedy policy."""

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self._absent_state = env.absent_state
        self.leader = self.leader_for(view_of(env, config.cousins.twins))
        self.estimator = self.estimator_for(env)
        self._protocol = Protocol(
            self.spaces.agents,
            self.spaces.actions,
            self.estimator.sends_estimates,
            self.batch.device,
            orders=self.leader.gives_orders,
            stand_ins=self.leader.reads_local_values,
            meeting_targets=self.takes_targets(),
            parting_targets=self.leader.reads_targets,
        )

    @classmethod
    def leader_class(cls, config: Config) -> type[NamedLeader]:
        return leader_named(config, agents_share_samples=cls.agents_share_samples)

    @classmethod
    def estimator_settings(cls, config: Config) -> EstimatorSettings:
        """Return the settings of the estimator. By default the agents report their states."""
        return estimators.REPORTED

    def leader_for(self, env: EnvironmentView) -> NamedLeader:
        return self.leader_class(self.config).from_settings(self.config, self.schedules, env)

    def estimator_for(self, env: Any) -> Estimator:
        if not self.leader.gives_orders:
            return Reported()
        return estimators.estimator_over_links(self.estimator_settings(self.config), self.config.messages, env)

    def exploring(self) -> DenseTable:
        """Return the tables that the agents act on in training."""
        return self.local

    def policy_on(self, local: DenseTable, leader: Leader) -> LocalPolicy:
        return MixedPolicy(local, leader) if self.leader.gives_orders else LocalPolicy(local)

    def among_those_left(self, transition: Transition, next_state: Tensor) -> tuple[Tensor, Tensor]:
        """Return the next joint state, and whether it is coordinated, once the agents that terminated have left."""
        coordinated, terminated = transition.next.coordinated, transition.terminated
        if terminated is None:
            return next_state, coordinated
        if self._absent_state >= 0 and self.spaces.agents > 2:
            return next_state.masked_fill(terminated, self._absent_state), coordinated
        return next_state, coordinated & ~terminated.any(-1)

    def takes_targets(self) -> bool:
        """Say whether the local tables move towards the U→C target, for which the leader must send its value."""
        return True

    def buffer_units(self) -> int:
        """Count the units that one step sends to the agents' common buffer, which is 0 if they have none."""
        return 0

    def count_messages(self, coordinated: Tensor, next_coordinated: Tensor, has_order: Tensor) -> None:
        self._protocol.record(self.ledger, coordinated, next_coordinated, has_order)
        # A leader that learns from uncoordinated steps reads them from the common buffer, if there is one.
        self.ledger.send("buffer", self.buffer_units() or self.leader.sample_units(coordinated) * self.spaces.agents)

    def measures(self) -> dict[str, Tensor]:
        agents, states, actions = self.spaces[:3]
        # A leader that stands local values in for its entries needs the followers' tables in the end.
        table_units = (agents - 1) * states * actions * self.leader.reads_local_values
        shares = self.ledger.update_shares() if self.leader.gives_orders else {}
        return self.ledger.measures(table_units) | shares | self.leader.measures(agents)

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        leader = cls.leader_class(config)
        if not leader.gives_orders:
            return [leader.part(config), Part("Estimator", "none", "not the paper's", "No joint state is needed.")]
        return [leader.part(config), estimators.estimator_part(cls.estimator_settings(config), config.messages)]

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        leader = cls.leader_class(config)
        read = *super().settings_read(config), *leader.settings_read(config)
        if not leader.gives_orders:
            return read
        settings = cls.estimator_settings(config)
        of_estimator = (
            estimators.estimator_settings_read(settings, config.messages) if settings is config.estimator else ()
        )
        return *read, "learning.min_visits", "messages.", *of_estimator

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        leader = cls.leader_class(config)
        of_estimator = estimators.estimator_bytes(cls.estimator_settings(config), config, spaces) * leader.gives_orders
        return super().bytes_per_run(config, spaces) + leader.bytes_per_run(config, spaces) + of_estimator

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"learning.min_visits": (30, 1, 3, 10, 1000)}
