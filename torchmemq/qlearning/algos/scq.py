"""Sparse cooperative Q-learning (Kok and Vlassis, 2004): Table II with plain Q-learning and true joint states."""

from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.mixed_memq import SparseCooperation
from torchmemq.qlearning.envs.base import Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.memq import rules
from torchmemq.runs.interfaces import Part


class SparseCooperativeQ(SparseCooperation):
    """The local tables also learn in coordinated states, as in ``mixed_memq``, since they stand in for absent entries."""

    saved = ("local",)
    tuned = tuned.SCQ

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.local = self.new_table()

    @classmethod
    def parts_run(cls, config: Config) -> list[Part]:
        local = Part("Local learner", "Q-learning", "the paper's baseline", "It has no cousins and no common buffer.")
        return [local, *super().parts_run(config)]

    def start(self, value: Tensor) -> None:
        self.local.fill(value)

    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        target = rules.q_learning_target(transition.cost, self.local.least_value(transition.next_state), self.gamma)
        target = select(meeting, meeting_target, target)
        self.local.update(transition.observation.state, transition.action, target, self.schedules.rates(step))


LEARNER = SparseCooperativeQ
