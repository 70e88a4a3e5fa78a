"""Partaker–sharer advising (Zhu, Leung, Hu and Cai, 2021): agents that know a state better pass on a Q-value."""

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.qlearning.envs.base import Observation, Spaces
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.kernels import tables
from torchmemq.runs.interfaces import Grid, Need

UNITS_PER_ANSWER = 3
"""An action, its value and the sharer's confidence."""


class PsaqSettings(Named):
    ask_decay: float = Field(0.2, ge=0)
    ask_budget: int = Field(30, ge=0, lt=2**62)
    give_budget: int = Field(30, ge=0, lt=2**62)


def ask_probability(state_visits: Tensor, ask_decay: float) -> Tensor:
    """(1 + v_a)^(−√visits(s))."""
    return (1 + ask_decay) ** -state_visits.float().sqrt()


def sharer_confidence(values: Tensor, valid: Tensor, greedy_visits: Tensor) -> Tensor:
    """visits(s, a*)·(1 − 1/(max Q − min Q + 1)), over the valid actions in the last dimension of ``values``."""
    spread = values.masked_fill(~valid, -torch.inf).amax(-1) - values.masked_fill(~valid, torch.inf).amin(-1)
    return greedy_visits * (1 - 1 / (spread + 1))


class Psaq(IndependentQ):
    """Budgets belong to an agent, and its streams spend them in order. Only a question that is answered is charged."""

    needs = (Need.ACTING, Need.ALIKE_AGENTS)
    Settings = PsaqSettings
    tuned = tuned.PSAQ
    saved = ("asks_left", "gives_left", "advised")

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"algo.ask_budget algo.give_budget": (30, 0, 3000, 300_000)}

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.asks_left = torch.full(self.table.values.shape[:2], self.settings.ask_budget, device=env.batch.device)
        self.gives_left = torch.full_like(self.asks_left, self.settings.give_budget)
        self.advised = torch.zeros_like(self.table.values, dtype=torch.int32).flatten(2)
        self._asking, self._replace = env.batch.generator("asking"), torch.ones(1, device=env.batch.device)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        questions = 32 * config.trainer.streams * spaces.agents**2 * spaces.actions
        return 12 * spaces.agents * spaces.states * spaces.actions + questions

    def choose(self, observation: Observation, step: int) -> Tensor:
        if not (self.asks_left.any() and self.gives_left.any()):
            return super().choose(observation, step)
        answered = self._advise(observation.state, step)
        greedy = self.table.least(observation.state)[1]
        return torch.where(answered, greedy, self.explore(observation.state, greedy, step, self.table))

    def _advise(self, state: Tensor, step: int) -> Tensor:
        """Write the most confident answer into each asker's table. Returns who was answered."""
        runs, streams, agents = state.shape
        table, visits = self.table, self.table.visits
        assert visits is not None
        own_visits = tables.rows(visits, state)
        asks = self._asking.uniform(step, streams, agents) < ask_probability(
            own_visits.sum(-1), self.settings.ask_decay
        )
        asks &= (asks.cumsum(1) <= self.asks_left[:, None]) & self.gives_left.any(-1)[:, None, None]

        # From here the dimensions are [run, question, peer], with a question for each stream and asker.
        question = state.view(runs, -1, 1).expand(-1, -1, agents)
        value, greedy = table.least(question)
        greedy_visits = tables.read(question * table.actions + greedy, visits.flatten(2))
        confidence = sharer_confidence(table.rows(question), tables.rows(self.action_mask, question), greedy_visits)
        # An agent never answers itself: its confidence is below its own visits.
        gives = asks.view(runs, -1, 1) & (confidence > own_visits.flatten(1, 2).gather(-1, greedy))
        gives &= gives.cumsum(1) <= self.gives_left[:, None]
        best = confidence.masked_fill(~gives, -1.0).argmax(-1, keepdim=True)
        answered = gives.any(-1).view_as(state)
        entry = torch.where(answered, state * table.actions + greedy.gather(-1, best).view_as(state), -1)
        advice = value.gather(-1, best).view_as(state)
        tables.move_towards(entry, table.values.flatten(2), self.advised, advice, self._replace, 1.0)

        self.asks_left -= answered.sum(1)
        self.gives_left -= gives.sum(1)
        question_units = (agents - 1) * (1 + table.actions)
        self.ledger.send("protocol", asks.sum((1, 2)) * question_units + gives.sum((1, 2)) * UNITS_PER_ANSWER)
        return answered


LEARNER = Psaq
