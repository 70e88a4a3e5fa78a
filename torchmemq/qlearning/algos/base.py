"""What the trainer asks of an algorithm."""

from abc import abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.compat.attributes import ReleasedLearner
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment, EnvironmentView, view_of
from torchmemq.qlearning.kernels import tables
from torchmemq.qlearning.ledger import Ledger
from torchmemq.qlearning.memq.rules import boltzmann_action
from torchmemq.qlearning.memq.schedules import Schedules
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.policies.tabular import LocalPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.interfaces import Algorithm, Need, Training, check_pair

WARM_UP_SAMPLES = 1024
OF_ANY_LEARNER = tuple(f"learning.{name}" for name in ("rate", "explor", "initial_value", "gamma", "ties", "tuned_for"))
"""Prefixes of the settings that every learner uses."""
OF_ANY_ENSEMBLE = tuple(f"cousins.{name}" for name in ("orders", "weighting", "tau", "ensemble_", "choose", "pilot"))
"""Prefixes of the settings that every ensemble of the paper's cousins uses."""


class Learner(ReleasedLearner, Algorithm, Training):
    """An algorithm at work on one batch of runs. Name whatever changes in ``saved``, so that runs can be resumed."""

    needs: ClassVar[tuple[Need, ...]] = (Need.ACTING,)
    learns = True
    loop = "torchmemq.trainer:train_steps"
    saved: ClassVar[tuple[str, ...]] = ("ledger",)

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        if not isinstance(env, EnvironmentView):
            check_pair(config.algo.name, type(self), type(env), env.settings)
        self.config, self.batch, self.spaces = config, env.batch, env.spaces
        self.settings: Any = config.algo
        self.action_mask, self.ledger = env.action_mask, Ledger(env.batch)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        """Estimate the memory that one run takes by its end. Raise an ``InputError`` for a problem that cannot be run."""
        return 8 * spaces.agents * spaces.states * spaces.actions

    @classmethod
    def begin(cls, config: Config, env: Any) -> "Learner":
        return cls(config, env)

    @abstractmethod
    def act(self, observation: Observation, step: int) -> Tensor:
        """Valid actions ``[run, stream, agent]`` to take while training."""

    @abstractmethod
    def update(self, transition: Transition, step: int) -> None:
        """Learn from the step that ``act`` was last asked about."""

    @abstractmethod
    def policy(self) -> Policy:
        """Return the greedy policy as it stands. It may share the learner's tables."""

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        """Take these steps in one call, if that equals the trainer's loop here. Returns whether it did."""
        return False

    def real_samples_at(self, step: int) -> int:
        return step * self.batch.streams

    def measures(self) -> dict[str, Tensor]:
        """Return the ledger's measures and any of the algorithm's own, each ``[run]``."""
        return self.ledger.measures() if self.spaces.agents > 1 else {}


class TabularLearner(Learner):
    """A learner with schedules, exploration, and tables that start at a chosen value.

    With ``learning.initial_value=mean_cost`` the first steps are random and only their costs are kept: the tables then
    start at each agent's mean cost over 1 − γ. These steps count as real samples. A learner that plans on its
    counts has no use for a start, and learns from every step.
    """

    saved: ClassVar[tuple[str, ...]] = ("_cost_sum", "_warm_up_steps")
    boltzmann: ClassVar[bool] = True
    """Whether each agent has a table to explore by Boltzmann's rule."""

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        return OF_ANY_LEARNER

    @classmethod
    def begin(cls, config: Config, env: Any) -> Learner:
        """Ours get only a view of the problem. A user's gets all of it, and must leave its answer alone."""
        check_pair(config.algo.name, cls, type(env), env.settings)
        is_ours = cls.__module__.startswith("torchmemq.qlearning.")
        return cls(config, view_of(env, config.cousins.twins) if is_ours else env)

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        if config.learning.exploration == "boltzmann" and not self.boltzmann:
            raise InputError(
                f"learning.exploration=boltzmann: {config.algo.name} has no local tables to draw from. Use epsilon."
            )
        self.gamma = config.discount
        self.schedules = self.make_schedules()
        self._exploring, self._straying = env.batch.generator("exploration"), env.batch.generator("straying")
        self._cost_sum = torch.zeros(env.batch.runs, env.spaces.agents, device=env.batch.device)
        steps = min(-(-WARM_UP_SAMPLES // env.batch.streams), max(1, config.trainer.steps // 20))
        self.initial_value = None if isinstance(config.learning.initial_value, str) else config.learning.initial_value
        plans = config.cousins.weighting == self.cousin_defaults.get("weighting") == "evidence"
        self._warm_up_steps = steps if self.initial_value is None and not plans else 0

    @abstractmethod
    def start(self, value: Tensor) -> None:
        """Fill the tables with ``value[run, agent]``. Called once, before ``choose`` and ``learn``."""

    @abstractmethod
    def choose(self, observation: Observation, step: int) -> Tensor:
        """Do the work of ``act``, once the tables have been started."""

    @abstractmethod
    def learn(self, transition: Transition, step: int) -> None:
        """Do the work of ``update``, once the tables have been started."""

    def make_schedules(self) -> Schedules:
        config = self.config
        return Schedules(config.learning, config.cousins, config.trainer.steps, self.batch.device)

    def new_table(self, counted: bool = True) -> DenseTable:
        """Make a table for each agent, which breaks ties as ``learning.ties`` says."""
        ties = self.batch.generator("ties").keys if self.config.learning.ties == "random" else None
        return DenseTable(self.action_mask, self.spaces.agents, counted=counted, ties=ties)

    def act(self, observation: Observation, step: int) -> Tensor:
        state = observation.state
        if step < self._warm_up_steps:
            return tables.explore(self.action_mask, state, state, 1.0, self._exploring.keys, step)
        if step == 0:
            self.start(torch.full_like(self._cost_sum, self.initial_value or 0.0))
        return self.choose(observation, step)

    def update(self, transition: Transition, step: int) -> None:
        if step >= self._warm_up_steps:
            self.ledger.steps += 1
            self.learn(transition, step)
            return
        self._cost_sum += transition.cost.cumsum(1)[:, -1]
        if step + 1 == self._warm_up_steps:
            self.start(self._cost_sum / (self._warm_up_steps * self.batch.streams * (1 - self.gamma)))

    def explore(self, state: Tensor, greedy: Tensor, step: int, table: DenseTable | None = None) -> Tensor:
        """Let each agent keep its ``greedy`` action or explore. Boltzmann exploration draws from the ``table``."""
        level = self.schedules.exploration(step)
        if self.config.learning.exploration == "epsilon":
            return tables.explore(self.action_mask, state, greedy, level, self._exploring.keys, step)
        assert table is not None, "Boltzmann exploration needs a table"
        draws = self._exploring.uniform(step, *state.shape[1:])
        return boltzmann_action(table.rows(state), tables.rows(self.action_mask, state), level, draws)

    def explore_less(self, greedy: Tensor, explored: Tensor, share: Tensor | None, step: int) -> Tensor:
        """Keep each ``explored`` action with the probability ``share``, or all of them if there is none."""
        if share is None:
            return explored
        return torch.where(self._straying.uniform(step, *greedy.shape[1:]) < share, explored, greedy)


class IndependentLearner(TabularLearner):
    """Each agent acts on its own ``table``. A subclass only says how that learns."""

    table: DenseTable

    def start(self, value: Tensor) -> None:
        self.table.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.table.least(observation.state)[1], step, self.table)

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.table)


class FixedRule(Learner):
    """An algorithm that does not learn."""

    learns = False

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        return ()

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return 0

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        pass
