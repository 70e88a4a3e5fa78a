"""The paper's Algorithm 1: MEMQ at each TX, and a leader with a joint table over estimated joint states."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.kernels.sums import sum_in_order
from torchmemq.core.settings.config import Config, TrainerSettings
from torchmemq.qlearning.algos.base import TabularLearner, tuned_for
from torchmemq.qlearning.coordination import scout
from torchmemq.qlearning.coordination.estimators import Estimator, Reported, make_estimator
from torchmemq.qlearning.coordination.leader import carried_out, decide, generalises, leaders_table
from torchmemq.qlearning.coordination.protocol import Protocol
from torchmemq.qlearning.coordination.reports import Reports
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.envs.wireless.scene import serving_slots
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.local import buffer_units, local_memq, local_memq_bytes
from torchmemq.qlearning.policies.tabular import LedPolicy, MixedPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import ActionCodes, JointTable
from torchmemq.qlearning.tables.leader import Orders
from torchmemq.runs.interfaces import Grid, Need, classes_of


def joint_table_bytes(trainer: TrainerSettings, spaces: Spaces) -> int:
    """Roughly what a joint table takes for one run, if every step adds an entry."""
    ActionCodes.check(spaces.agents, spaces.actions)
    entries = min(trainer.steps * trainer.streams, (spaces.states * spaces.actions) ** spaces.agents)
    return entries * (120 + 3 * spaces.agents)


def leaders_bytes(config: Config, spaces: Spaces) -> int:
    """Roughly what the joint table that these settings ask for takes for one run."""
    if not generalises(config.learning.joint_table, classes_of(config)[0], config.env):
        return joint_table_bytes(config.trainer, spaces)
    env: Any = config.env
    cells = spaces.states // (env.arss_bins * serving_slots(env, spaces.actions))
    return cells * spaces.actions * BINS * 44


class SparseCooperation(TabularLearner):
    """The four rules of Table II: local tables where the agents are apart, a joint table where they interfere.

    Subclasses say how the local tables learn. Joint states come from the estimator and from nowhere else.
    """

    needs = (Need.ACTING, Need.SEVERAL_AGENTS)
    saved: ClassVar[tuple[str, ...]] = ("joint", "reports", "estimator")
    local: DenseTable
    """The tables that the agents act on."""

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"learning.min_visits": (30, 1, 3, 10, 1000)}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        agents, states, actions = env.spaces[:3]
        learning, device = config.learning, env.batch.device
        table = leaders_table(learning.joint_table, env)
        self.joint: Any = table or JointTable(env.batch.runs, agents, states, actions, learning.min_visits, device)
        self.reports = table and Reports(table, config.cousins, learning.min_visits, config.trainer.steps)
        """What the table that generalises is fitted to. ``None`` with the paper's."""
        self.estimator = self.estimator_for(env)
        estimated = not isinstance(self.estimator, Reported)
        self._protocol = Protocol(agents, actions, estimated, device, stand_ins=table is None)
        self.loaded()

    def loaded(self) -> None:
        self._searched: tuple[Tensor, Orders] | None = None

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
        state, coordinated = observation.state, observation.coordinated
        if self.reports:
            greedy = carried_out(self._orders(self._estimate, coordinated), self.local, state)
        else:
            greedy = decide(self.joint, self.local, state, self._estimate, coordinated).action
        return self.explore(state, greedy, step, self.local)

    def _orders(self, estimate: Tensor, coordinated: Tensor) -> Orders:
        """A state is searched once, for the target of the step that leads to it and for the action in it."""
        if self._searched is None or self._searched[0] is not estimate:
            self._searched = estimate, self.joint.orders(estimate, coordinated)
        return self._searched[1]

    def learn(self, transition: Transition, step: int) -> None:
        together = transition.next.coordinated
        if transition.terminated is not None:
            together = together & ~transition.terminated.any(-1)
        next_estimate = self.estimator.joint_state(transition.next, step + 1)
        learn_jointly = self._report if self.reports else self._update_entries
        meeting, meeting_target, rows_sent = learn_jointly(transition, next_estimate, together, step)
        self.learn_locally(transition, meeting, meeting_target, step)
        self._protocol.record(self.ledger, transition.observation.coordinated, together, rows_sent)

    def _update_entries(
        self, transition: Transition, next_estimate: Tensor, together: Tensor, step: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Returns where the agents meet, their targets there, and where they send the leader their rows of values."""
        now, action = transition.observation, transition.action
        ahead = decide(self.joint, self.local, transition.next_state, next_estimate, together)
        joint_target, meeting, meeting_target = rules.cooperation_targets(
            transition.cost, now.coordinated, together, ahead.local_value, ahead.joint_value, self.gamma
        )
        absent = sum_in_order(self.local.read(now.state, action))
        self.joint.update(self._estimate, action, absent, joint_target, now.coordinated, self.schedules.rates(step))
        return meeting, meeting_target, ahead.trusted

    def _report(
        self, transition: Transition, next_estimate: Tensor, together: Tensor, step: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The same for the table that generalises, which takes the joint target as one part for each TX."""
        assert self.reports
        was_together, cost = transition.observation.coordinated, transition.cost
        orders, local_values = self._orders(next_estimate, together), self.local.least_value(transition.next_state)
        future = rules.future_shares(orders.given, orders.terms, local_values, self.gamma)
        self.reports.record(self._estimate, transition.action, cost, future if self.gamma else None, was_together)
        if self.reports.is_due(step):
            self.reports.refit()
            self._searched = None
        joint_value = sum_in_order(select(orders.given[..., None], orders.terms, local_values))
        meeting_target = rules.uncoordinated_to_coordinated_target(cost, joint_value, self.gamma)
        return (together & ~was_together)[..., None], meeting_target, torch.zeros_like(together)

    def policy(self) -> MixedPolicy | LedPolicy:
        return LedPolicy(self.local, self.joint) if self.reports else MixedPolicy(self.local, self.joint)

    def measures(self) -> dict[str, Tensor]:
        agents, states, actions = self.spaces[:3]
        sent = self.ledger.measures(table_units=(agents - 1) * states * actions)
        return sent | (self.joint.measures(agents) if self.reports else {})


class MixedMemq(SparseCooperation):
    saved = ("memq",)
    tuned = tuned_for(
        "min_visits",
        aggregate=(None, 0.01, 1, 0.5, 30),
        cochannel=(None, 0.01, 1, 0.1, 30),
        handover=(0, 1, 1, 0.5, 30),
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
        beliefs = (filters + kept) * (estimator.name == "bayes" and not estimator.merge)
        return leaders_bytes(config, spaces) + local_memq_bytes(config.cousins, config.trainer, spaces) + beliefs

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
