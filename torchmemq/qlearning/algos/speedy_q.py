"""Speedy Q-learning (Azar and others, 2011). With T the target under a table, and Q⁻ the table of one step before:

Q ← Q + α·(TQ⁻ − Q) + (1 − α)·(TQ − TQ⁻)
"""

import torch
from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import IndependentLearner
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.memq.rules import q_learning_target


class SpeedyQ(IndependentLearner):
    saved = ("table", "before", "_last_pair")
    tuned = tuned.SPEEDY_Q

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.table, self.before = self.new_table(), self.new_table(counted=False)
        state = torch.full((env.batch.runs, env.batch.streams, env.spaces.agents), -1, device=env.batch.device)
        self._last_pair = [state, torch.zeros_like(state)]

    def start(self, value: Tensor) -> None:
        self.table.fill(value)
        self.before.fill(value)

    def learn(self, transition: Transition, step: int) -> None:
        state, action, rates = transition.observation.state, transition.action, self.schedules.rates(step)
        target, old_target = (
            q_learning_target(transition.cost, table.least_value(transition.next_state), self.gamma)
            for table in (self.table, self.before)
        )
        momentum = (1 - self.table.next_rate(state, action, rates)) * (target - old_target)
        # The two tables differ only where the last step wrote.
        last_state, last_action = self._last_pair
        self.before.write(last_state, last_action, self.table.read(last_state, last_action))
        self._last_pair = [state.clone(), action.clone()]
        self.table.update(state, action, old_target, rates)
        self.table.add_mean(state, action, momentum)

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return 2 * super().bytes_per_run(config, spaces)


LEARNER = SpeedyQ
