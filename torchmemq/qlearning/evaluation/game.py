"""Scores policies on a matrix game."""

from typing import Any

import torch

from torchmemq.qlearning.envs.game import MatrixGame
from torchmemq.qlearning.estimation.lossy import reached_by
from torchmemq.qlearning.estimation.reported import is_exact
from torchmemq.qlearning.evaluation.rollouts import leader_measures, orders_that_arrive
from torchmemq.qlearning.policies.base import Policy, act_on_orders
from torchmemq.runs.measures import Evaluator, Measure, Scoring


class GameEvaluator(Evaluator):
    def __init__(self, env: MatrixGame, scoring: Scoring | None = None) -> None:
        self._env = env
        self._make_estimator = scoring.make_estimator if scoring else lambda env: None

    def best(self) -> dict[str, Measure]:
        return {"reward": Measure(-self._env.costs.min().expand(self._env.batch.runs), "exact")}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        seen = self._env.observe()
        estimator: Any = self._make_estimator(self._env)
        estimate = None if is_exact(estimator) else estimator.checked_state(seen, 0, 1)
        cost = self._env.advance(act_on_orders(policy, seen, estimate, reached_by(estimator))).cost[..., 0]
        hits = policy.joint_hits(seen)
        arriving = None if hits is None else orders_that_arrive(hits, reached_by(estimator)).cpu().double().mean(-1)
        wrong = cost > self._env.costs.min()
        return {
            "ape": Measure(wrong.cpu().double().mean(-1), "exact"),
            "reward": Measure(-cost.cpu().double().mean(-1)),
            **leader_measures(torch.ones(len(cost)), arriving),
        }
