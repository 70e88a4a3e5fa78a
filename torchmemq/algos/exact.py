"""A yardstick: the oracle's own policy."""

from torchmemq.algos.base import FixedRule
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.evaluation.oracle import optimal_policy
from torchmemq.policies.base import Policy


class Exact(FixedRule):
    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._policy = optimal_policy(config, env)

    def policy(self) -> Policy:
        return self._policy


LEARNER = Exact
