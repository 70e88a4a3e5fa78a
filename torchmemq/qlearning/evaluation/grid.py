"""Scores policies on ``env=grid``, beside two rules that know the map and the chances."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.grid import AccessGrid
from torchmemq.qlearning.evaluation.rollouts import RolloutEvaluator
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Measure, Scoring

URGENCY = (0.0, 0.6, 1.0, 1.0)
"""By state. A packet that is due only in the next step counts less, as it gets a second chance."""
ALOHA_CHANCES = (0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)


class Matching(Policy):
    """Users and points are paired so that the sum of urgency times the chance of delivery is greatest."""

    def __init__(self, env: AccessGrid) -> None:
        self._point, self._delivery = env.point.cpu().numpy(), env.delivery.cpu().numpy()

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        from scipy.optimize import linear_sum_assignment

        urgency = np.array(URGENCY)[observation.state.cpu().numpy()]
        action, user = np.zeros(urgency.shape, np.int64), np.arange(len(self._point))[:, None]
        for run, stream in np.ndindex(urgency.shape[:2]):
            weight = np.zeros((len(user), self._delivery.shape[1]))
            weight[user, self._point] = urgency[run, stream, :, None] * self._delivery[run, self._point]
            senders, points = linear_sum_assignment(weight, maximize=True)
            chosen = (self._point[senders] == points[:, None]).argmax(1)
            action[run, stream, senders] = chosen * (weight[senders, points] > 0)
        return torch.from_numpy(action).to(observation.state.device)


class GridAloha(Policy):
    """A user that has a packet sends with its run's ``chance``. It draws a point, and favours those that deliver more."""

    remembers = True

    def __init__(self, env: AccessGrid, chance: Tensor) -> None:
        self._weight, self._chance = env.delivery[:, env.point][:, None], chance.to(env.batch.device)
        self._generator, self._calls = env.batch.generator("aloha"), 0

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        draws = self._generator.uniform(self._calls, *observation.state.shape[1:], self._weight.shape[-1])
        self._calls += 1
        # Waiting has no weight, so its draw is free to decide whether to send.
        sends = (observation.state > 0) & (draws[..., 0] < self._chance[:, None, None])
        return (draws * self._weight).argmax(-1) * sends


class GridEvaluator(RolloutEvaluator):
    def __init__(self, env: AccessGrid, scoring: Scoring) -> None:
        super().__init__(env, scoring)
        self._scoring = scoring

    def _tuned_aloha(self) -> GridAloha:
        """Tune ALOHA on the same grid, and on other episodes than those that it is scored on."""
        env: Any = self._env
        layout = {"layout_seed": env.batch.seed} if env.settings.layout_seed is None else {}
        other = AccessGrid(env.settings.model_copy(update=layout), replace(env.batch, seed=env.batch.seed + 1000))
        tuning, chances = RolloutEvaluator(other, self._scoring, optimum=False), torch.tensor(ALOHA_CHANCES)
        rewards = [tuning.rollout(GridAloha(other, chance.expand(env.batch.runs))).mean for chance in chances]
        return GridAloha(env, chances[torch.stack(rewards).argmax(0)])

    def references(self) -> dict[str, dict[str, Measure]]:
        env: Any = self._env
        return {"aloha": self.measure_alone(self._tuned_aloha()), "matching": self.measure_alone(Matching(env))}
