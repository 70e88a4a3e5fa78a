"""The paper's Algorithm 1: MEMQ at each TX, and a leader with a joint table over estimated joint states."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from torchmemq.core.settings.config import Config, TrainerSettings
from torchmemq.qlearning.algos.base import OF_THE_TERMS, TabularLearner, tuned_for
from torchmemq.qlearning.coordination import recent, scout
from torchmemq.qlearning.coordination.context_leader import ContextLeader
from torchmemq.qlearning.coordination.estimators import Estimator, make_estimator
from torchmemq.qlearning.coordination.leader import LocalValues, Report
from torchmemq.qlearning.coordination.leaders import HasLeader, make_leader, table_kind
from torchmemq.qlearning.coordination.links import Links, over_links, reached_by
from torchmemq.qlearning.coordination.protocol import Protocol
from torchmemq.qlearning.envs.base import Observation, Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, view_of
from torchmemq.qlearning.envs.wireless.scene import serving_slots
from torchmemq.qlearning.kernels.radio import BINS
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.ledger import UNITS_PER_TRANSITION
from torchmemq.qlearning.memq import rules
from torchmemq.qlearning.memq.local import buffer_units, local_memq, local_memq_bytes, local_memq_settings, pooled
from torchmemq.qlearning.policies.tabular import MixedPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.qlearning.tables.joint import ActionCodes
from torchmemq.runs.interfaces import Grid, Need, classes_of


def joint_table_bytes(trainer: TrainerSettings, spaces: Spaces) -> int:
    """Roughly what a joint table takes for one run, if every step adds an entry."""
    ActionCodes.check(spaces.agents, spaces.actions)
    entries = min(trainer.steps * trainer.streams, (spaces.states * spaces.actions) ** spaces.agents)
    return entries * (120 + 3 * spaces.agents)


def table_kind_of(config: Config) -> str:
    return table_kind(config.learning.joint_table, classes_of(config)[0].offers(Need.NETWORK, config.env))


def leaders_settings(config: Config, *, fits_future: bool) -> tuple[str, ...]:
    """The beginnings of those that its table reads. Beside the smooth cousin, squares serve only the future."""
    has_squares = fits_future or not config.cousins.has("smooth")
    of_network = ("cousins.models", *("cousins.grids_m", "cousins.shrink") * has_squares)
    return "learning.joint_table", *{"network": of_network, "context": OF_THE_TERMS}.get(table_kind_of(config), ())


def is_silent(config: Config) -> bool:
    """Only TXs that share their samples know better than the leader's table. Those of ``scq`` need it."""
    is_left_open = config.learning.joint_table == "auto" and issubclass(classes_of(config)[1], MixedMemq)
    return is_left_open and getattr(config.env, "coupling", "") == "aggregate"


def _has_beliefs(config: Config) -> bool:
    return config.estimator.name == "bayes" and bool(config.messages.loss or not config.estimator.merge)


def leaders_bytes(config: Config, spaces: Spaces) -> int:
    """Roughly what the joint table that these settings ask for takes for one run. A user's is not known."""
    kind, trainer = table_kind_of(config), config.trainer
    env: Any = config.env
    if kind == "network":
        cells = spaces.states // (env.arss_bins * serving_slots(env, spaces.actions))
        return cells * spaces.actions * BINS * 44
    if kind == "context":
        contexts = getattr(env, "contexts", classes_of(config)[0].contexts)
        of_terms = spaces._replace(actions=spaces.actions * contexts)
        steps = min(trainer.steps * trainer.streams, recent.CAPACITY)
        return 2 * local_memq_bytes(config.cousins, trainer, of_terms) + steps * spaces.agents * 160
    return joint_table_bytes(trainer, spaces) if kind == "exact" else 0


class SparseCooperation(TabularLearner, HasLeader):
    """Algorithm 1, whose line numbers are in the comments. The environment does line 1, and the trainer lines 2 and 3.

    A state is coordinated (C) if the agents interfere, and else uncoordinated (U). Subclasses say how the local tables
    learn. Joint states come from the estimator and from nowhere else.
    """

    needs = (Need.ACTING, Need.SEVERAL_AGENTS)
    saved: ClassVar[tuple[str, ...]] = ("leader", "estimator")
    replaceable: ClassVar[tuple[str, ...]] = ("learning.joint_table",)
    cousin_defaults: ClassVar[Mapping[str, Any]] = {"models": ["structure", "smooth"]}
    local: DenseTable
    """The tables that the agents act on."""

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.leader = make_leader(config, self.schedules, view_of(env, config.cousins.twins), silent=is_silent(config))
        self.estimator, self._absent_state = self.estimator_for(env), env.absent_state
        agents, _, actions = env.spaces[:3]
        estimated, stand_ins = self.estimator.sends_estimates, self.leader.reads_local_values
        self._protocol = Protocol(agents, actions, estimated, env.batch.device, stand_ins=stand_ins)
        self._greedy: Tensor | None = None

    def act(self, observation: Observation, step: int) -> Tensor:
        # Lines 4 and 8: the belief follows every step, also those of the warm-up, and restarts by its own clock.
        self._estimate = self.estimator.checked_state(observation, step, self.spaces.states)
        self._reported = self._in_the_end(self._estimate)
        return super().act(observation, step)

    def _in_the_end(self, estimate: Tensor) -> Tensor:
        """What the leader learns from. Nothing waits for a sample, so one that is lost or late comes in the end."""
        return self.estimator.sent if isinstance(self.estimator, Links) else estimate

    def choose(self, observation: Observation, step: int) -> Tensor:
        # Line 5: act through the leader in a coordinated state, and else alone.
        local = self.leader.local_values(self.exploring(), observation.state, observation.coordinated)
        greedy = local.carry_out(self.leader.decide(self._estimate, observation.coordinated, local))
        if (reached := reached_by(self.estimator)) is not None:
            greedy = select(reached, greedy, local.action)
        self._greedy = greedy
        action = self.explore(observation.state, greedy, step, self.exploring())
        if isinstance(self.leader, ContextLeader):
            action = self.explore_less(greedy, action, self.leader.exploring_share(observation.state), step)
        return action

    def learn(self, transition: Transition, step: int) -> None:
        now, action, cost = transition.observation, transition.action, transition.cost

        # Line 8: is the next state coordinated, and what does the leader take it to be?
        next_estimate = self._in_the_end(self.estimator.checked_state(transition.next, step + 1, self.spaces.states))
        together, terminated = transition.next.coordinated, transition.terminated
        if terminated is not None and self._absent_state >= 0 and self.spaces.agents > 2:
            next_estimate = next_estimate.masked_fill(terminated, self._absent_state)
        elif terminated is not None:
            together = together & ~terminated.any(-1)

        # Line 9: the targets of Table II.
        next_local = LocalValues(self.local, transition.next_state)
        decision = self.leader.decide(next_estimate, together, next_local)
        joint_target, meeting, meeting_target = rules.cooperation_targets(
            cost, now.coordinated, together, next_local.value, next_local.joint_value(decision), self.gamma
        )

        # Line 9, C→C and C→U: the leader's table.
        local_value = self.local.read(now.state, action) if self.leader.reads_local_values else None
        taken = self._reported, action, cost, now.coordinated, joint_target, local_value
        following = next_estimate, decision, next_local.value, together, terminated
        self.leader.learn(Report(*taken, *following, self._greedy), step)

        # Lines 5 to 7, the buffer, the PTTs and MEMQ; and line 9, U→U and U→C: the local tables.
        self.learn_locally(transition, meeting, meeting_target, step)
        self._protocol.record(self.ledger, now.coordinated, together, decision.given)
        if isinstance(self.leader, ContextLeader) and not self._has_common_buffer():
            # Until its table is in use, the leader must also be told the greedy actions.
            units = UNITS_PER_TRANSITION + (~self.leader.ready).long()
            self.ledger.send("buffer", units * self.spaces.agents * (~now.coordinated).sum(1))

    def _has_common_buffer(self) -> bool:
        """Without one, the agents' uncoordinated steps are sent to the leader's terms alone."""
        return False

    def policy(self) -> MixedPolicy:
        # Line 12: greedy on the tables.
        return MixedPolicy(self.local, self.leader)

    def exploring(self) -> DenseTable:
        """The tables that the agents act on in training."""
        return self.local

    def over_links(self, source: Estimator, env: AnyEnvironment) -> Estimator:
        """With the losses and the delay that the settings ask for."""
        config = self.config
        return source if is_silent(config) else over_links(config.messages, config.estimator, source, env)

    @abstractmethod
    def estimator_for(self, env: Any) -> Estimator: ...

    @abstractmethod
    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        """Update the local tables: towards ``meeting_target`` where ``meeting`` (U→C), else by their own rule."""

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        of_leader = (
            ()
            if is_silent(config)
            else (*leaders_settings(config, fits_future=config.discount > 0), "learning.min_visits", "messages.")
        )
        return *super().settings_read(config), *of_leader

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"learning.min_visits": (30, 1, 3, 10, 1000)}

    def measures(self) -> dict[str, Tensor]:
        agents, states, actions = self.spaces[:3]
        return self.ledger.measures(table_units=(agents - 1) * states * actions) | self.leader.measures(agents)


class MixedMemq(SparseCooperation):
    saved = ("memq",)
    replaceable = ("learning.joint_table", "estimator.name", "cousins.weighting", "cousins.models", "cousins.twins")
    cousin_defaults: ClassVar[Mapping[str, Any]] = {
        "weighting": "evidence",
        "orders": [],
        "models": ["structure", "smooth"],
    }
    tuned = tuned_for(
        "min_visits",
        aggregate=(None, 0.01, 1, 0.5, 30),
        cochannel=(None, 0.01, 1, 0.1, 30),
        handover=(0, 1, 1, 0.5, 30),
        coordination=(0, 1, 1, 0, 1),
        paper_budget=(None, 1, 1, 1, 30),
    )

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(config.cousins, self.gamma, self.schedules, env, self.new_table, hope=self.initial_value)
        self.local = self.memq.acting

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        streams, estimator = config.trainer.streams, config.estimator
        filters = (2 * streams + config.evaluation.states) * spaces.agents**2 * (4 * estimator.particles + 64)
        kept = streams * spaces.agents * 64 * (2 * scout.STEPS + min(estimator.restart_steps, scout.LONGEST_PERIOD))
        beliefs = (filters + kept) * _has_beliefs(config)
        return leaders_bytes(config, spaces) + local_memq_bytes(config.cousins, config.trainer, spaces) + beliefs

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        spaces = classes_of(config)[0].describe(config.env)
        of_estimator = ("estimator.",) if _has_beliefs(config) else ("estimator.name", "estimator.kwargs")
        return *super().settings_read(config), *of_estimator, *local_memq_settings(spaces)

    def estimator_for(self, env: Any) -> Estimator:
        return self.over_links(make_estimator(self.config.estimator, env), env)

    def exploring(self) -> DenseTable:
        return self.memq.exploring

    def _has_common_buffer(self) -> bool:
        return pooled(self.config.cousins, self.spaces)

    def policy_without_cousins(self) -> MixedPolicy | None:
        return MixedPolicy(self.memq.alone(), self.leader.without_cousins()) if self.config.cousins.has_any else None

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
