"""A yardstick: the nearest covering station. In the paper's network it is exactly optimal."""

from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.qlearning.policies.rules import NearestPolicy
from torchmemq.runs.interfaces import Need


class Nearest(FixedRule):
    needs = (Need.NETWORK,)

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._policy = NearestPolicy(require_network(env, f"algo={config.algo.name}").scene)

    def policy(self) -> NearestPolicy:
        return self._policy


LEARNER = Nearest
