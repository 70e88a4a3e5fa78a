"""Scores policies on a matrix game."""

from torchmemq.qlearning.envs.game import MatrixGame
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Evaluator, Measure, Scoring


class GameEvaluator(Evaluator):
    def __init__(self, env: MatrixGame, scoring: Scoring | None = None) -> None:
        self._env = env

    def best(self) -> dict[str, Measure]:
        return {"reward": Measure(-self._env.costs.min().expand(self._env.batch.runs), "exact")}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        cost = self._env.advance(policy.act(self._env.observe())).cost[..., 0]
        wrong = cost > self._env.costs.min()
        return {
            "ape": Measure(wrong.cpu().double().mean(-1), "exact"),
            "reward": Measure(-cost.cpu().double().mean(-1)),
        }
