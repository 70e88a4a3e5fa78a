"""A custom algorithm: double Q-learning (van Hasselt, 2010).

python train.py --config-dir examples algo=double_q
"""

import torch
from torch import Tensor

from torchmemq import Config, Environment, LocalPolicy, Named, Observation, TabularLearner, Transition


class DoubleQSettings(Named):
    first_share: float = 0.5


class DoubleQ(TabularLearner):
    Settings = DoubleQSettings
    saved = ("tables",)  # What a checkpoint keeps.

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.tables = [self.new_table() for _ in range(2)]  # These break ties at random.
        self.coin = env.batch.generator("which table")

    def start(self, value: Tensor) -> None:
        for table in self.tables:
            table.fill(value)

    def choose(self, observation: Observation, step: int) -> Tensor:
        table = self.tables[step % 2]
        return self.explore(observation.state, table.least(observation.state)[1], step, table)

    def learn(self, transition: Transition, step: int) -> None:
        state, next_state = transition.observation.state, transition.next_state
        first = self.coin.uniform(step, *state.shape[1:]) < self.settings.first_share
        for own, other, turn in zip(self.tables, self.tables[::-1], (first, ~first), strict=True):
            target = transition.cost + self.gamma * other.read(next_state, own.least(next_state)[1])
            # State −1 is skipped.
            own.update(torch.where(turn, state, -1), transition.action, target, self.schedules.rates(step))

    def policy(self) -> LocalPolicy:
        mean = self.new_table(counted=False)
        mean.values.copy_((self.tables[0].values + self.tables[1].values) / 2)
        return LocalPolicy(mean)
