"""MEMQ for one agent. With several, each runs it alone: ``mixed_memq`` without a leader."""

from collections.abc import Mapping
from typing import Any, ClassVar

from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import TabularLearner
from torchmemq.qlearning.default_parts import FollowsThePaper
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.qlearning.envs.mdp import FiniteMdp
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq.base import LocalStep
from torchmemq.qlearning.memq.blocks import Blocks, can_fuse, has_default_step
from torchmemq.qlearning.memq.local import (
    OUR_COUSINS,
    buffer_units,
    local_memq,
    local_memq_bytes,
    local_memq_part,
    local_memq_settings,
)
from torchmemq.qlearning.memq.mixture import planned_on_counts
from torchmemq.qlearning.policies.tabular import LocalPolicy
from torchmemq.runs.interfaces import Part, classes_of


class IndependentMemq(FollowsThePaper, TabularLearner):
    saved = ("memq",)
    replaceable = ("cousins.weighting", "cousins.models", "cousins.twins")
    cousin_defaults: ClassVar[Mapping[str, Any]] = OUR_COUSINS
    tuned = tuned.MEMQ

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(
            config.cousins, self.gamma, self.schedules, env, self.new_table, optimistic_value=self.initial_value
        )

    @classmethod
    def default_parts(cls, problem: Any, env: Any, given: Mapping[str, Any]) -> Mapping[str, Mapping[str, Any]]:
        """Let a single agent that seeks out the unknown do without random actions, unless the user says how it explores."""
        seeks = getattr(problem, "single_agent", False) and given.get("cousins.weighting") in (None, "evidence")
        has_schedule = any(given.get(f"learning.explore_{name}") is not None for name in ("start", "end", "decay"))
        if seeks and not has_schedule and given.get("learning.exploration") in (None, "epsilon"):
            return {"learning": {"explore_start": 0.0, "explore_end": 0.0}}
        return super().default_parts(problem, env, given)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return local_memq_bytes(config.cousins, config.trainer, spaces)

    @classmethod
    def settings_read(cls, config: Config) -> tuple[str, ...]:
        spaces = classes_of(config)[0].describe(config.env)
        return *super().settings_read(config), *local_memq_settings(spaces)

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        return [local_memq_part(config.cousins)]

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        table = self.memq.exploring
        return self.explore(observation.state, table.least(observation.state)[1], step, table)

    def learn(self, transition: Transition, step: int) -> None:
        sample = transition.observation.state, transition.action, transition.cost, transition.next_state
        self.memq.observe(LocalStep(*sample), step)
        self.ledger.send("buffer", buffer_units(self.config.cousins, self.spaces, self.batch.streams))

    def train_fused(self, env: Environment, start: int, stop: int) -> bool:
        """Train in blocks. The steps between two plans are one block of Q-learning."""
        memq = self.memq
        unchanged = (type(self).choose, type(self).learn) == (IndependentMemq.choose, IndependentMemq.learn)
        has_blocks = type(env) is FiniteMdp or has_default_step(env)
        if not (has_blocks and unchanged and start > self._warm_up_steps and can_fuse(env, self.schedules)):
            return False
        table, rates = memq.learned_by_steps()
        blocks = Blocks(table, memq.exploring, self.schedules, self._exploring.keys, self.gamma, rates=rates)
        self.ledger.steps += stop - start
        while start < stop:
            end = min(stop, memq.next_plan(start) + 1)
            if type(env) is FiniteMdp:
                memq.ptt.record(*env.samples(blocks.on_mdp(env, start, end, recorded=True)))
            elif has_default_step(env):
                memq.ptt.record(*blocks.on_copies(env, start, end, recorded=True))
            memq.plan(end - 1, end - start)
            start = end
        return True

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.memq.acting)

    def policy_without_cousins(self) -> LocalPolicy | None:
        """Give a single agent's samples to plain counting, which is the strongest learner that has no more than these."""
        if self.spaces.agents == 1:
            return LocalPolicy(planned_on_counts(self.memq.ptt, self.memq.acting, self.gamma))
        return LocalPolicy(self.memq.alone()) if self.config.cousins.has_any else None

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


LEARNER = IndependentMemq
