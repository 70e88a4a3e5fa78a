"""Dyna-Q (Sutton, 1990): after each real step, Q-learning on steps that are drawn from a model of those so far."""

import torch
from pydantic import Field

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq.rules import q_learning_target
from torchmemq.qlearning.tables.ptt import EstimatedPTT
from torchmemq.runs.interfaces import Grid


class DynaSettings(Named):
    planning_steps: int = Field(10, ge=0, le=1000)


class DynaQ(IndependentQ):
    """The model has each pair's mean cost, and the counts of where it led. Pairs are drawn evenly from those seen."""

    Settings = DynaSettings
    saved = ("ptt",)
    tuned = tuned.DYNA_Q

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.ptt = EstimatedPTT(env.batch, env.spaces.agents, env.spaces.states, common=False)
        self._pairs, self._moves = self.ptt.generator(0), self.ptt.generator(1)
        self._one_hop = torch.ones(env.batch.runs, env.spaces.agents, dtype=torch.long, device=env.batch.device)

    def learn(self, transition: Transition, step: int) -> None:
        super().learn(transition, step)
        self.ptt.record(transition.observation.state, transition.action, transition.cost, transition.next_state)
        if count := self.settings.planning_steps * self.batch.streams:
            state, action, cost = self.ptt.draw(count, self._pairs, step)
            reached = self.ptt.walk(state, action, self._one_hop, self._moves, step)
            target = q_learning_target(cost, self.table.least_value(reached), self.gamma)
            self.table.update(state, action, target, self.schedules.rates(step))

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        moves = min(spaces.states * spaces.actions * spaces.successors, config.trainer.steps * config.trainer.streams)
        drawn = dict(config.algo)["planning_steps"] * config.trainer.streams
        return super().bytes_per_run(config, spaces) + spaces.agents * (150 * moves + 100 * drawn + 8 * spaces.states)

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"algo.planning_steps": (10, 2, 50)}


LEARNER = DynaQ
