"""A repeated game of two agents with one common payoff, such as the climbing game."""

from typing import Any

import torch
from pydantic import Field, field_validator
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.base import Named
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Environment, Observation, Spaces, Transition


class GameSettings(Named):
    payoffs: list[list[float]] = Field(
        default_factory=lambda: [[11.0, -30.0, 0.0], [-30.0, 7.0, 6.0], [0.0, 0.0, 5.0]], min_length=1
    )

    @field_validator("payoffs")
    @classmethod
    def _check(cls, payoffs: list[list[float]]) -> list[list[float]]:
        if any(len(row) != len(payoffs) for row in payoffs):
            raise InputError(f"env.payoffs: the matrix must be square. Give {len(payoffs)} rewards in each row.")
        return payoffs


class MatrixGame(Environment):
    """Both agents get ``payoffs[first's action][second's action]``. There is one state, and it is coordinated."""

    Settings = GameSettings
    evaluator = "torchmemq.qlearning.evaluation.game:GameEvaluator"
    rewards = True

    def __init__(self, settings: Any, batch: Batch) -> None:
        super().__init__(settings, batch)
        self.costs = -torch.tensor(settings.payoffs, device=batch.device)
        self.action_mask = torch.ones(batch.runs, 1, 1, len(self.costs), dtype=torch.bool, device=batch.device)
        state = torch.zeros(batch.runs, batch.streams, 2, dtype=torch.long, device=batch.device)
        self._observation = Observation(state, state[..., 0] == 0)

    @classmethod
    def describe(cls, settings: Any) -> Spaces:
        return Spaces(agents=2, states=1, actions=len(settings.payoffs), interchangeable=False)

    def observe(self) -> Observation:
        return self._observation

    def advance(self, action: Tensor) -> Transition:
        cost = self.costs[action[..., 0], action[..., 1]][..., None].expand_as(action)
        return Transition(self._observation, action, cost, self._observation)


ENVIRONMENT = MatrixGame
