"""MEMQ for one agent. With several, each runs it alone: ``mixed_memq`` without a leader."""

from torch import Tensor

from torchmemq.algos.base import TabularLearner
from torchmemq.algos.digital_cousins import buffer_units, local_memq, local_memq_bytes
from torchmemq.algos.mixed_memq import MixedMemq
from torchmemq.config import Config
from torchmemq.envs.base import Environment, Observation, Spaces, Transition
from torchmemq.policies.tabular import LocalPolicy


class IndependentMemq(TabularLearner):
    saved = ("memq",)
    tuned = MixedMemq.tuned

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.memq = local_memq(config, env)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return local_memq_bytes(config, spaces)

    def start(self, value: Tensor) -> None:
        self.memq.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        table = self.memq.ensemble
        return self.explore(observation.state, table.least(observation.state)[1], step, table)

    def learn(self, transition: Transition, step: int) -> None:
        self.memq.learn(transition.observation.state, transition.action, transition.cost, transition.next_state, step)
        self.ledger.send("buffer", buffer_units(self.config, self.spaces))

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.memq.ensemble)

    def measures(self) -> dict[str, Tensor]:
        return super().measures() | self.memq.measures()


LEARNER = IndependentMemq
