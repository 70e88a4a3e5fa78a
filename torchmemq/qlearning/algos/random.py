"""A yardstick: any valid action."""

from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment, Observation
from torchmemq.qlearning.policies.rules import RandomPolicy


class Random(FixedRule):
    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._generator = env.batch.generator("random policy")

    def act(self, observation: Observation, step: int) -> Tensor:
        return RandomPolicy(self.action_mask, self._generator, calls=step).act(observation)

    def policy(self) -> RandomPolicy:
        return RandomPolicy(self.action_mask, self._generator)


LEARNER = Random
