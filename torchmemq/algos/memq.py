"""MEMQ for one agent. With several, each runs it alone: ``mixed_memq`` without a leader."""

from typing import ClassVar

from torch import Tensor

from torchmemq.algos.base import TabularLearner, Tuned, tuned_for
from torchmemq.algos.mixed_memq import MixedMemq
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.memq.local import buffer_units, local_memq, local_memq_bytes
from torchmemq.policies.tabular import LocalPolicy
from torchmemq.settings.config import Config


class IndependentMemq(TabularLearner):
    saved = ("memq",)
    tuned: ClassVar[Tuned] = {**MixedMemq.tuned, **tuned_for(coordination=(0, 1, 0, 0))}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(config.cousins, self.gamma, self.schedules, env, self.new_table)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return local_memq_bytes(config.cousins, config.trainer, spaces)

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        table = self.memq.acting
        return self.explore(observation.state, table.least(observation.state)[1], step, table)

    def learn(self, transition: Transition, step: int) -> None:
        self.memq.learn(transition.observation.state, transition.action, transition.cost, transition.next_state, step)
        self.ledger.send("buffer", buffer_units(self.config.cousins, self.spaces, self.batch.streams))

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.memq.acting)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures(self.ledger.steps + self._warm_up_steps)


LEARNER = IndependentMemq
