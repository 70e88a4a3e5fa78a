"""The paper's Algorithm 1: MEMQ at each TX, and a leader with a joint table over estimated joint states."""

from abc import abstractmethod
from typing import ClassVar

from torch import Tensor

from torchmemq.compat import arguments as released
from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config, TrainerSettings
from torchmemq.qlearning.algos.base import TabularLearner, tuned_for
from torchmemq.qlearning.coordination import scout
from torchmemq.qlearning.coordination.estimators import Estimator, Reported, make_estimator
from torchmemq.qlearning.coordination.leader import decide
from torchmemq.qlearning.coordination.protocol import Protocol
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.local import buffer_units, local_memq, local_memq_bytes
from torchmemq.qlearning.policies.tabular import MixedPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import ActionCodes, JointTable
from torchmemq.runs.interfaces import Grid, Need


@released.also_called_as(released.joint_table_bytes)
def joint_table_bytes(trainer: TrainerSettings, spaces: Spaces) -> int:
    """Roughly what a joint table takes for one run, if every step adds an entry."""
    ActionCodes.check(spaces.agents, spaces.actions)
    entries = min(trainer.steps * trainer.streams, (spaces.states * spaces.actions) ** spaces.agents)
    return entries * (120 + 3 * spaces.agents)


class SparseCooperation(TabularLearner):
    """The four rules of Table II: local tables where the agents are apart, a joint table where they interfere.

    Subclasses say how the local tables learn. Joint states come from the estimator and from nowhere else.
    """

    needs = (Need.ACTING, Need.SEVERAL_AGENTS)
    saved: ClassVar[tuple[str, ...]] = ("joint", "estimator")
    local: DenseTable
    """The tables that the agents act on."""

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"learning.min_visits": (30, 1, 3, 10, 1000)}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        agents, states, actions = env.spaces[:3]
        self.joint = JointTable(env.batch.runs, agents, states, actions, config.learning.min_visits, env.batch.device)
        self.estimator = self.estimator_for(env)
        self._protocol = Protocol(agents, actions, not isinstance(self.estimator, Reported), env.batch.device)

    @abstractmethod
    def estimator_for(self, env: Environment) -> Estimator: ...

    @abstractmethod
    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        """Update the local tables: towards ``meeting_target`` where ``meeting`` (U→C), else by their own rule."""

    def act(self, observation: Observation, step: int) -> Tensor:
        # The belief has to follow every step, also those of the warm-up.
        self._estimate = self.estimator.joint_state(observation, step)
        return super().act(observation, step)

    def choose(self, observation: Observation, step: int) -> Tensor:
        decision = decide(self.joint, self.local, observation.state, self._estimate, observation.coordinated)
        return self.explore(observation.state, decision.action, step, self.local)

    def learn(self, transition: Transition, step: int) -> None:
        now, action, cost = transition.observation, transition.action, transition.cost
        together = transition.next.coordinated
        if transition.terminated is not None:
            together = together & ~transition.terminated.any(-1)
        next_estimate = self.estimator.joint_state(transition.next, step + 1)
        ahead = decide(self.joint, self.local, transition.next_state, next_estimate, together)
        joint_target, meeting, meeting_target = rules.cooperation_targets(
            cost, now.coordinated, together, ahead.local_value, ahead.joint_value, self.gamma
        )
        absent = sum_in_order(self.local.read(now.state, action))
        self.joint.update(self._estimate, action, absent, joint_target, now.coordinated, self.schedules.rates(step))
        self.learn_locally(transition, meeting, meeting_target, step)
        self._protocol.record(self.ledger, now.coordinated, together, ahead.trusted)

    def policy(self) -> MixedPolicy:
        return MixedPolicy(self.local, self.joint)

    def measures(self) -> dict[str, Tensor]:
        return self.ledger.measures(table_units=(self.spaces.agents - 1) * self.spaces.states * self.spaces.actions)


class MixedMemq(SparseCooperation):
    saved = ("memq",)
    tuned = tuned_for(
        "min_visits",
        aggregate=(None, 0.01, 1, 0.5, 30),
        cochannel=(0, 1, 0, 0, 30),
        handover=(None, 1, 1, 0.5, 30),
        coordination=(0, 1, 1, 0, 1),
        paper_budget=(None, 1, 1, 1, 30),
    )

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(config.cousins, self.gamma, self.schedules, env, self.new_table)
        self.local = self.memq.acting

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        streams, estimator = config.trainer.streams, config.estimator
        filters = (2 * streams + config.evaluation.states) * spaces.agents**2 * (4 * estimator.particles + 64)
        kept = streams * spaces.agents * 64 * (2 * scout.STEPS + min(estimator.restart_steps, scout.LONGEST_PERIOD))
        beliefs = (filters + kept) * (estimator.name == "bayes")
        return (
            joint_table_bytes(config.trainer, spaces)
            + local_memq_bytes(config.cousins, config.trainer, spaces)
            + beliefs
        )

    def estimator_for(self, env: Environment) -> Estimator:
        return make_estimator(self.config.estimator, env)

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        state = transition.observation.state
        self.memq.learn(
            state, transition.action, transition.cost, transition.next_state, step, (meeting, meeting_target)
        )
        self.ledger.send("buffer", buffer_units(self.config.cousins, self.spaces, self.batch.streams))

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


LEARNER = MixedMemq
