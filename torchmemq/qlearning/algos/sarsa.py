"""SARSA (Rummery and Niranjan, 1994): the target has the action that is taken next, exploring or not."""

import torch
from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.base import IndependentLearner
from torchmemq.qlearning.envs.base import Observation, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.memq.rules import q_learning_target


class Sarsa(IndependentLearner):
    saved = ("table", "_next_state", "_next_action")
    tuned = tuned.SARSA

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.table = self.new_table()
        self._next_state = torch.full(
            (env.batch.runs, env.batch.streams, env.spaces.agents), -1, device=env.batch.device
        )
        self._next_action = torch.zeros_like(self._next_state)

    def choose(self, observation: Observation, step: int) -> Tensor:
        """Take the action of the last target, unless the stream has started anew."""
        return select(observation.state == self._next_state, self._next_action, super().choose(observation, step))

    def learn(self, transition: Transition, step: int) -> None:
        self._next_state, self._next_action = transition.next_state.clone(), super().choose(transition.next, step + 1)
        target = q_learning_target(transition.cost, self.table.read(self._next_state, self._next_action), self.gamma)
        self.table.update(transition.observation.state, transition.action, target, self.schedules.rates(step))


LEARNER = Sarsa
