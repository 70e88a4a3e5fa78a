"""The Q-learning evaluators, which used to take the whole ``Config``, or single settings, in place of a ``Scoring``."""

from typing import Any

from torchmemq.compat.adapters import Today, made_also
from torchmemq.core.settings.config import EvaluationSettings
from torchmemq.qlearning.evaluation import finite, network, paths, q_difference, rollouts
from torchmemq.runs.measures import Scoring


def _scoring(config: Any, make_estimator: Any = None) -> Scoring:
    return Scoring(config.evaluation, config.gamma, config.estimator.restart_steps, make_estimator)


def _plain_scoring(gamma: float, **evaluation: int) -> Scoring:
    return Scoring(EvaluationSettings(**evaluation), gamma, 1, lambda env: None)


def _on_a_network(self: Any, config: Any, env: Any, make_estimator: Any) -> Today:
    return [self, env, _scoring(config, make_estimator)]


def _of_values(self: Any, config: Any, env: Any, observation: Any) -> Today:
    return [self, _scoring(config), env, observation]


def _on_a_model(self: Any, env: Any, model: Any, gamma: float) -> Today:
    return [self, env, _plain_scoring(gamma), {"model": model}]


def _by_episodes(self: Any, env: Any, episodes: int, exact: Any = None) -> Today:
    """Nothing here was discounted, so no discount was given."""
    if isinstance(episodes, Scoring):
        return None
    return [self, env, _plain_scoring(0.0, episodes=episodes), {"optimum": False, "exact": exact}]


NetworkEvaluator = made_also(_on_a_network, network.NetworkEvaluator)
PathEvaluator = made_also(_on_a_network, paths.PathEvaluator)
QDifference = made_also(_of_values, q_difference.QDifference)
FiniteEvaluator = made_also(_on_a_model, finite.FiniteEvaluator)
RolloutEvaluator = made_also(_by_episodes, rollouts.RolloutEvaluator)
