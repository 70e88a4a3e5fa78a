"""Scores policies on ``env=access``, beside the field's rules."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.core.compute.batch import to_integers
from torchmemq.qlearning.envs.access import Access
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.evaluation.rollouts import RolloutEvaluator
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Measure, Scoring

ALOHA_CHANCES = (0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1.0)
SCHEDULER_MESSAGES = 2
"""For each follower in a coordinated step: its state up, and an action down."""


class Scheduler(Policy):
    """The TXs with the greatest ``weight[state]`` get a channel each, if that weight is above 0."""

    def __init__(self, weight: Tensor, channels: int) -> None:
        self._weight, self._channels = weight, channels

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        weight = self._weight[observation.state]
        rank = weight.argsort(dim=-1, descending=True, stable=True).argsort(-1)
        return (rank + 1) * ((rank < self._channels) & (weight > 0))


class Aloha(Policy):
    """A TX that has a packet sends with its run's ``chance``, on any channel."""

    remembers = True

    def __init__(self, env: Access, chance: Tensor) -> None:
        self._env, self._chance, self._calls = env, chance.to(env.batch.device), 0
        self._generator = env.batch.generator("aloha")

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        coin, pick = self._generator.uniform(self._calls, *observation.state.shape[1:], 2).unbind(-1)
        self._calls += 1
        has_packet = self._env.state_features(observation.state)[..., 0] > 0
        return (1 + to_integers(pick, self._env.settings.channels)) * (
            has_packet & (coin < self._chance[:, None, None])
        )


class AccessEvaluator(RolloutEvaluator):
    def __init__(self, env: Access, scoring: Scoring) -> None:
        super().__init__(env, scoring)
        self._scoring = scoring

    def _tuned_aloha(self) -> Aloha:
        """Tune ALOHA on the episodes of another seed than those that it is scored on."""
        env: Any = self._env
        other = Access(env.settings, replace(env.batch, seed=env.batch.seed + 1000))
        tuning = RolloutEvaluator(other, self._scoring, optimum=False)
        chances = torch.tensor(ALOHA_CHANCES)
        costs = [tuning.rollout(Aloha(other, chance.expand(env.batch.runs))).mean for chance in chances]
        return Aloha(env, chances[torch.stack(costs).argmin(0)])

    def references(self) -> dict[str, dict[str, Measure]]:
        env: Any = self._env
        weights = env.settings.rules(digits(torch.arange(env.spaces.states, device=env.batch.device), env.state_parts))
        found = {"aloha": self.measure_alone(self._tuned_aloha())}
        for name, weight in zip(("max_weight", "best_link"), weights, strict=True):
            found[name] = self.measure_alone(Scheduler(weight, env.settings.channels))
            if (share := found[name]["coordinated_share"].values) is not None:
                found[name]["messages_per_step"] = Measure(share * SCHEDULER_MESSAGES * (env.spaces.agents - 1))
        return found
