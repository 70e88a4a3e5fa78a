"""Algorithm 1 of Bozkus and Mitra: MEMQ at each agent, and a leader with a joint table over estimated joint states."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from torchmemq.core.settings.config import Config, EstimatorSettings
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.team import Team
from torchmemq.qlearning.envs.base import Observation, Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.leaders.base import LocalValues, Report
from torchmemq.qlearning.memq import local, rules
from torchmemq.qlearning.memq.base import LocalLearner, LocalStep, Meeting
from torchmemq.qlearning.policies.tabular import LocalPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.interfaces import Part, classes_of


class SparseCooperation(Team):
    """Algorithm 1, with its line numbers in the comments. The environment does line 1, and the trainer lines 2 and 3.

    A state is coordinated (C) if the agents interfere, and otherwise uncoordinated (U). A subclass says how the local
    tables learn. The leader gets joint states from the estimator and from nowhere else.
    """

    def act(self, observation: Observation, step: int) -> Tensor:
        # Lines 4 and 8: the belief follows every step, also those of the warm-up, and restarts by its own clock.
        self._estimate = self.estimator.checked_state(observation, step, self.spaces.states)
        self._reported_state = self.estimator.for_learning(self._estimate)
        return super().act(observation, step)

    def choose(self, observation: Observation, step: int) -> Tensor:
        # Line 5: act through the leader in a coordinated state, and otherwise alone.
        state, coordinated = observation.state, observation.coordinated
        local_values = self.leader.local_values(self.exploring(), state, coordinated)
        decision = self.leader.decide(self._estimate, coordinated, local_values)
        self._greedy = self.estimator.delivered(local_values.carry_out(decision), local_values.action)
        explored = self.explore(state, self._greedy, step, self.exploring())
        return self.explore_less(self._greedy, explored, self.leader.exploring_share(state), step)

    def learn(self, transition: Transition, step: int) -> None:
        now, action, cost = transition.observation, transition.action, transition.cost

        # Line 8: estimate the next joint state, and see whether it is coordinated.
        next_estimate = self.estimator.checked_state(transition.next, step + 1, self.spaces.states)
        next_state, next_coordinated = self.among_those_left(transition, self.estimator.for_learning(next_estimate))

        # Line 9: the targets of Table II.
        next_local = LocalValues(self.local, transition.next_state)
        next_decision = self.leader.decide(next_state, next_coordinated, next_local)
        joint_target, meeting, meeting_target = rules.cooperation_targets(
            cost, now.coordinated, next_coordinated, next_local.value, next_local.joint_value(next_decision), self.gamma
        )

        # Line 9, C→C and C→U: the leader's table.
        report = Report(
            state=self._reported_state,
            action=action,
            cost=cost,
            coordinated=now.coordinated,
            target=joint_target,
            local_value=self.local.read(now.state, action) if self.leader.reads_local_values else None,
            next_state=next_state,
            next_decision=next_decision,
            next_local_value=next_local.value,
            next_coordinated=next_coordinated,
            terminated=transition.terminated,
            greedy=self._greedy,
        )
        self.leader.learn(report, step)

        # Lines 5 to 7: the buffer, the PTTs and MEMQ. Line 9, U→U and U→C: the local tables.
        self.learn_locally(transition, meeting, meeting_target, step)
        self.count_messages(now.coordinated, next_coordinated, next_decision.given)

    @abstractmethod
    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        """Update the local tables: towards ``meeting_target`` where ``meeting`` (U→C), and otherwise by their own rule."""

    def policy(self) -> LocalPolicy:
        # Line 12: be greedy on the tables.
        return self.policy_on(self.local, self.leader)


class MixedMemq(SparseCooperation):
    """Algorithm 1 with MEMQ as each agent's local learner."""

    saved = ("memq",)
    replaceable = ("learning.joint_table", "estimator.name", "cousins.weighting", "cousins.models", "cousins.twins")
    cousin_defaults: ClassVar[Mapping[str, Any]] = local.OUR_COUSINS
    tuned = tuned.MIXED_MEMQ
    agents_share_samples = True

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.memq = self.local_learner_for(env)
        self.local = self.memq.acting

    def local_learner_for(self, env: AnyEnvironment) -> LocalLearner[DenseTable]:
        learning = self.config.cousins, self.gamma, self.schedules
        return local.local_memq(*learning, env, self.new_table, optimistic_value=self.initial_value)

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def exploring(self) -> DenseTable:
        return self.memq.exploring

    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        sample = transition.observation.state, transition.action, transition.cost, transition.next_state
        self.memq.observe(LocalStep(*sample, Meeting(meeting, meeting_target)), step)

    def takes_targets(self) -> bool:
        return local.takes_targets(self.config.cousins)

    def buffer_units(self) -> int:
        return local.buffer_units(self.config.cousins, self.spaces, self.batch.streams)

    def policy_without_cousins(self) -> LocalPolicy | None:
        if not self.config.cousins.has_any:
            return None
        return self.policy_on(self.memq.alone(), self.leader.without_cousins())

    def policy_without_leader(self) -> LocalPolicy | None:
        return LocalPolicy(self.local) if self.leader.kind == "context" else None

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)

    @classmethod
    def estimator_settings(cls, config: Config) -> EstimatorSettings:
        return config.estimator

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        return [local.local_memq_part(config.cousins), *super().parts_run(config)]

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        spaces = classes_of(config)[0].describe(config.env)
        return *super().settings_read(config), *local.local_memq_settings(spaces)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return super().bytes_per_run(config, spaces) + local.local_memq_bytes(config.cousins, config.trainer, spaces)


LEARNER = MixedMemq
