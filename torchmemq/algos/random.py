"""A yardstick: any valid action."""

from torch import Tensor

from torchmemq.algos.base import FixedRule
from torchmemq.envs.base import Environment, Observation
from torchmemq.policies.rules import RandomPolicy
from torchmemq.settings.config import Config


class Random(FixedRule):
    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._generator = env.batch.generator("random policy")

    def act(self, observation: Observation, step: int) -> Tensor:
        return RandomPolicy(self.action_mask, self._generator, calls=step).act(observation)

    def policy(self) -> RandomPolicy:
        return RandomPolicy(self.action_mask, self._generator)


LEARNER = Random
