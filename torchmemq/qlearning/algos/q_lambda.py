"""Watkins's Q(λ) (1989): a step's error also moves the pairs before it, by γλ for each step back."""

import math

import torch
from pydantic import Field

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import IndependentLearner
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq.rules import q_learning_target
from torchmemq.runs.interfaces import Grid

NEGLIGIBLE, LONGEST_TRACE = 1e-4, 128


class QLambdaSettings(Named):
    trace_decay: float = Field(0.5, ge=0, le=1)
    """λ."""
    cut_traces: bool = True
    """Whether an action that is not greedy ends the trace."""


def trace_length(config: Config) -> int:
    decay = config.discount * dict(config.algo)["trace_decay"]
    return min(LONGEST_TRACE, math.ceil(math.log(NEGLIGIBLE, decay))) if decay else 1


class QLambda(IndependentLearner):
    """A trace is a stream's last pairs, ``[run, stream, age, agent]``. A pair that comes again replaces itself."""

    Settings = QLambdaSettings
    saved = ("table", "_states", "_actions", "_reached")
    tuned = tuned.Q_LAMBDA

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        batch, length = env.batch, trace_length(config)
        self.table = self.new_table()
        self._states = torch.full((batch.runs, batch.streams, length, env.spaces.agents), -1, device=batch.device)
        self._actions, self._reached = torch.zeros_like(self._states), self._states[:, :, 0].clone()
        self._weights = (self.gamma * self.settings.trace_decay) ** torch.arange(1, length + 1, device=batch.device)[
            :, None
        ]

    def learn(self, transition: Transition, step: int) -> None:
        state, action, rates = transition.observation.state, transition.action, self.schedules.rates(step)
        value = self.table.read(state, action)
        target = q_learning_target(transition.cost, self.table.least_value(transition.next_state), self.gamma)
        is_cut = (state != self._reached) | ((value > self.table.least_value(state)) & self.settings.cut_traces)
        comes_again = (self._states == state[:, :, None]) & (self._actions == action[:, :, None])
        states = self._states.masked_fill(is_cut[:, :, None] | comes_again, -1)

        earlier = states.flatten(1, 2), self._actions.flatten(1, 2)
        errors = ((target - value)[:, :, None] * self._weights).flatten(1, 2)
        self.table.update(state, action, target, rates)
        self.table.add_mean(*earlier, self.table.next_rate(*earlier, rates) * errors)

        self._states = torch.cat([state[:, :, None], states[:, :, :-1]], dim=2)
        self._actions = torch.cat([action[:, :, None], self._actions[:, :, :-1]], dim=2)
        has_ended = False if transition.ended is None else transition.ended[..., None]
        self._reached = transition.next_state.masked_fill((transition.next_state < 0) | has_ended, -1)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return super().bytes_per_run(config, spaces) + 100 * config.trainer.streams * spaces.agents * trace_length(
            config
        )

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"algo.trace_decay": (0.5, 0.2, 0.9), "algo.cut_traces": (True, False)}


LEARNER = QLambda
