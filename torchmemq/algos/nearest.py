"""A yardstick: the nearest covering station. In the paper's network it is exactly optimal."""

from torchmemq.algos.base import FixedRule
from torchmemq.envs.base import Environment
from torchmemq.envs.wireless.network import require_network
from torchmemq.policies.rules import NearestPolicy
from torchmemq.settings.config import Config


class Nearest(FixedRule):
    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._policy = NearestPolicy(require_network(env, f"algo={config.algo.name}").scene)

    def policy(self) -> NearestPolicy:
        return self._policy


LEARNER = Nearest
