"""Picks the evaluator that suits an environment."""

from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.envs.game import MatrixGame
from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.evaluation.game import GameEvaluator
from torchmemq.evaluation.measures import Evaluator
from torchmemq.evaluation.network import NetworkEvaluator
from torchmemq.evaluation.paths import PathEvaluator
from torchmemq.evaluation.states import MakeEstimator


def evaluator_for(config: Config, env: Environment, make_estimator: MakeEstimator = lambda env: None) -> Evaluator:
    if isinstance(env, MatrixGame):
        return GameEvaluator(env)
    assert isinstance(env, WirelessNetwork)
    return (PathEvaluator if env.settings.handover_cost else NetworkEvaluator)(config, env, make_estimator)


def evaluation_bytes(config: Config, agents: int, actions: int) -> int:
    """Roughly what evaluation holds for one run."""
    paths = 6 if getattr(config.env, "handover_cost", 0) else 1
    return (paths * config.evaluation.states * (256 + 32 * actions) + config.evaluation.aqd_states * 32 * 128) * agents
