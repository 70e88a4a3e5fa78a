"""Independent Q-learning (Claus and Boutilier, 1998): each agent treats the others as part of the world."""

from typing import ClassVar

from torch import Tensor

from torchmemq.algos import rules
from torchmemq.algos.base import TabularLearner
from torchmemq.config import Config
from torchmemq.envs.base import Environment, Observation, Transition
from torchmemq.policies.tabular import LocalPolicy
from torchmemq.tables.dense import DenseTable


class IndependentQ(TabularLearner):
    saved: ClassVar[tuple[str, ...]] = ("table",)
    rising = 1.0
    """A factor on the learning rate where a sample would raise the cost."""

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.table = DenseTable(env.action_mask, env.spaces.agents)

    def start(self, value: Tensor) -> None:
        self.table.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        return self.explore(observation.state, self.table.least(observation.state)[1], step, self.table)

    def learn(self, transition: Transition, step: int) -> None:
        target = rules.q_learning_target(transition.cost, self.table.least_value(transition.next_state), self.gamma)
        self.table.update(
            transition.observation.state, transition.action, target, self.schedules.rates(step), self.rising
        )

    def policy(self) -> LocalPolicy:
        return LocalPolicy(self.table)


LEARNER = IndependentQ
