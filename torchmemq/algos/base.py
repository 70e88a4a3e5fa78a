"""What the trainer asks of an algorithm."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, cast

import torch
from torch import Tensor

from torchmemq.compat import arguments as released
from torchmemq.coordination.estimators import Estimator
from torchmemq.coordination.ledger import Ledger
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.envs.logs.problem import LogProblem, Split
from torchmemq.kernels import tables
from torchmemq.memq.rules import boltzmann_action
from torchmemq.memq.schedules import Schedules
from torchmemq.policies.base import Policy
from torchmemq.policies.handover import EachRun, HandoverPolicy
from torchmemq.settings.base import Named
from torchmemq.settings.config import Config
from torchmemq.settings.errors import InputError
from torchmemq.storage.stateful import Stateful
from torchmemq.tables.dense import DenseTable

WARM_UP_SAMPLES = 1024
Grid = dict[str, Sequence[Any]]
Tuned = Mapping[str, Mapping[str, Any]]


@released.also_called_as(released.tuned_for)
def tuned_for(*own: str, **regimes: tuple[float | None, ...]) -> Tuned:
    """For each regime: the discount (``None`` for the experiment's), the rate, its power, the last ε, and then ``own``."""
    names = ("gamma", "rate", "rate_power", "explore_end", *own)
    return {
        regime: {name: value for name, value in zip(names, best, strict=True) if value is not None}
        for regime, best in regimes.items()
    }


class Learner(Stateful, ABC):
    """An algorithm at work on one batch of runs. Name whatever changes in ``saved``, so that runs can be resumed."""

    Settings: ClassVar[type[Named]] = Named
    tuned: ClassVar[Tuned] = {}
    """This algorithm's defaults for the ``learning`` settings and its own, by regime, as ``torchmemq tune`` found them."""
    saved: ClassVar[tuple[str, ...]] = ("ledger",)
    from_logs: ClassVar[bool | None] = False
    """Whether it is for recorded problems, or for those that are stepped. ``None`` is for both."""

    def __init__(self, config: Config, env: Environment) -> None:
        if self.from_logs not in (None, type(env).recorded):
            way_out = "Use env=logs or env=cellular." if self.from_logs else "Use algo=handover_memq or algo=a3."
            needs = "logs" if self.from_logs else "a problem to act in"
            raise InputError(
                f"algo={config.algo.name}: it needs {needs}, which env={env.settings.name} is not. {way_out}"
            )
        self.config, self.batch, self.spaces = config, env.batch, env.spaces
        self.settings: Any = config.algo
        self.action_mask, self.ledger = env.action_mask, Ledger(env.batch)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        """Roughly the memory that one run takes by its end. Raise an ``InputError`` for a problem that cannot be run."""
        return 8 * spaces.agents * spaces.states * spaces.actions

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        """What ``torchmemq tune`` searches, given the ``learning`` settings that all learners share."""
        return shared

    @abstractmethod
    def act(self, observation: Observation, step: int) -> Tensor:
        """Valid actions ``[run, stream, agent]`` to take while training."""

    @abstractmethod
    def update(self, transition: Transition, step: int) -> None:
        """Learn from the step that ``act`` was last asked about."""

    @abstractmethod
    def policy(self) -> Policy:
        """The greedy policy as it stands. It may share the learner's tables."""

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        """Take these steps in one call: if a kernel equals the trainer's loop here, or if the problem is a record."""
        return False

    def real_samples_at(self, step: int) -> int:
        """The real samples that each run has learned from by this step."""
        return step * self.batch.streams

    def estimator_for(self, env: Environment) -> Estimator | None:
        """A new estimator of the joint state, if the policy needs one in the field."""
        return None

    def measures(self) -> dict[str, Tensor]:
        """The ledger's measures and any of the algorithm's own, each ``[run]``."""
        return self.ledger.measures() if self.spaces.agents > 1 else {}


class TabularLearner(Learner):
    """A learner with schedules, exploration, and tables that start at a chosen value.

    With ``learning.initial_value=mean_cost`` the first steps are random and only their costs are kept: the tables then
    start at each agent's mean cost over 1 − γ. These steps count as real samples.
    """

    saved: ClassVar[tuple[str, ...]] = ("_cost_sum", "_warm_up_steps")
    boltzmann: ClassVar[bool] = True
    """Whether each agent has a table to explore by Boltzmann's rule."""

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        if config.learning.exploration == "boltzmann" and not self.boltzmann:
            raise InputError(
                f"learning.exploration=boltzmann: {config.algo.name} has no local tables to draw from. Use epsilon."
            )
        self.gamma = config.discount
        self.schedules = Schedules(config.learning, config.cousins, config.trainer.steps, env.batch.device)
        self._exploring = env.batch.generator("exploration")
        self._cost_sum = torch.zeros(env.batch.runs, env.spaces.agents, device=env.batch.device)
        steps = min(-(-WARM_UP_SAMPLES // env.batch.streams), max(1, config.trainer.steps // 20))
        self._warm_up_steps = steps if config.learning.initial_value == "mean_cost" else 0

    @abstractmethod
    def start(self, value: Tensor) -> None:
        """Fill the tables with ``value[run, agent]``. Called once, before ``choose`` and ``learn``."""

    @abstractmethod
    def choose(self, observation: Observation, step: int) -> Tensor:
        """As ``act``, once the tables have been started."""

    @abstractmethod
    def learn(self, transition: Transition, step: int) -> None:
        """As ``update``, once the tables have been started."""

    def new_table(self, counted: bool = True) -> DenseTable:
        """A table for each agent, which breaks ties as ``learning.ties`` says."""
        ties = self.batch.generator("ties").keys if self.config.learning.ties == "random" else None
        return DenseTable(self.action_mask, self.spaces.agents, counted=counted, ties=ties)

    def act(self, observation: Observation, step: int) -> Tensor:
        state = observation.state
        if step < self._warm_up_steps:
            return tables.explore(self.action_mask, state, state, 1.0, self._exploring.keys, step)
        if step == 0:
            self.start(torch.full_like(self._cost_sum, float(self.config.learning.initial_value)))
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
        """Each agent keeps its ``greedy`` action or explores. Boltzmann exploration draws from its own ``table``."""
        level = self.schedules.exploration(step)
        if self.config.learning.exploration == "epsilon":
            return tables.explore(self.action_mask, state, greedy, level, self._exploring.keys, step)
        assert table is not None, "Boltzmann exploration needs a table"
        draws = self._exploring.uniform(step, *state.shape[1:])
        return boltzmann_action(table.rows(state), tables.rows(self.action_mask, state), level, draws)


class FixedRule(Learner):
    """An algorithm that does not learn."""

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {}

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return 0

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        pass


class LogRule(FixedRule):
    """A rule on logs. It may be tuned on a run's training drives."""

    from_logs = True

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.problem = cast(LogProblem, env)
        self._policy = EachRun([self.rule(split) for split in self.problem.splits])

    @abstractmethod
    def rule(self, split: Split) -> HandoverPolicy: ...

    def policy(self) -> EachRun:
        return self._policy


class LoadRule(LogRule):
    """A rule for users who share the cells."""

    def __init__(self, config: Config, env: Environment) -> None:
        if not getattr(env.settings, "shared", False):
            raise InputError(
                f"algo={config.algo.name}: it needs logs of users who share the cells. Use env=cellular env.coupling=load."
            )
        super().__init__(config, env)


class TorchRLLearner(Learner):
    """Any TorchRL training loop as an algorithm, with our evaluation, reports, sweeps and W&B. Write ``train``.

    A checkpoint keeps only how far it has come. Each run has its own seeded random numbers, so resuming trains it again.
    """

    saved = ("_wanted",)
    from_logs = None

    def __init__(self, config: Config, env: Environment) -> None:
        from torchmemq.envs.external.as_torchrl import NetworkTorchEnv

        super().__init__(config, env)
        self._env, self._wanted, batch = env, 0, env.batch
        self._loops = [self.train(NetworkTorchEnv(config, run, batch.streams)) for run in batch.run_ids]
        self._random = [
            torch.Generator().manual_seed(key).get_state() for key in batch.generator("torchrl").keys.tolist()
        ]
        self._latest: list[tuple[Any, int]] = [(None, -1)] * batch.runs
        self.loaded()

    @abstractmethod
    def train(self, env: Any) -> Iterator[tuple[Any, int]]:
        """Train on a ``NetworkTorchEnv``. Yield the policy and the samples so far: first with 0, and then after each batch."""

    def loaded(self) -> None:
        for run, loop in enumerate(self._loops):
            with torch.random.fork_rng([]), torch.enable_grad():
                torch.set_rng_state(self._random[run])
                while self._latest[run][1] < self._wanted and (latest := next(loop, None)):
                    self._latest[run] = latest
                self._random[run] = torch.get_rng_state()

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        self._wanted = stop * self.batch.streams
        self.loaded()
        return True

    def real_samples_at(self, step: int) -> int:
        return max(samples for _, samples in self._latest)

    def act(self, observation: Observation, step: int) -> Tensor:
        return self.policy().act(observation)

    def update(self, transition: Transition, step: int) -> None:
        self.train_fused(self._env, step, step + 1)

    def policy(self) -> Policy:
        from torchmemq.policies.modules import module_policy

        return module_policy(self._env, [module for module, _ in self._latest])

    def measures(self) -> dict[str, Tensor]:
        return {}
