"""Picks the evaluator that suits an environment."""

from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.envs.game import MatrixGame
from torchmemq.envs.mdp import FiniteMdp
from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.evaluation.finite import FiniteEvaluator
from torchmemq.evaluation.game import GameEvaluator
from torchmemq.evaluation.measures import Evaluator
from torchmemq.evaluation.network import NetworkEvaluator
from torchmemq.evaluation.paths import PathEvaluator
from torchmemq.evaluation.rollouts import RolloutEvaluator
from torchmemq.evaluation.states import MakeEstimator


def evaluator_for(config: Config, env: Environment, make_estimator: MakeEstimator = lambda env: None) -> Evaluator:
    if isinstance(env, WirelessNetwork):
        return (PathEvaluator if env.settings.handover_cost else NetworkEvaluator)(config, env, make_estimator)
    if isinstance(env, MatrixGame):
        return GameEvaluator(env)
    model = env.model()
    exact = None if model is None else FiniteEvaluator(env, model, config.gamma)
    return exact if exact and isinstance(env, FiniteMdp) else RolloutEvaluator(env, config.evaluation.episodes, exact)


def evaluation_bytes(config: Config, env: type[Environment]) -> int:
    """Roughly what evaluation holds for one run."""
    agents, states, actions = env.describe(config.env)[:3]
    if not issubclass(env, WirelessNetwork):
        return 32 * states * actions
    paths = 6 if getattr(config.env, "handover_cost", 0) else 1
    return (paths * config.evaluation.states * (256 + 32 * actions) + config.evaluation.aqd_states * 32 * 128) * agents
