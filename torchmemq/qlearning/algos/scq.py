"""Sparse cooperative Q-learning (Kok and Vlassis, 2004): Table II with plain Q-learning and true joint states."""

from torch import Tensor

from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import tuned_for
from torchmemq.qlearning.algos.mixed_memq import SparseCooperation, leaders_bytes
from torchmemq.qlearning.coordination.estimators import Estimator, Reported
from torchmemq.qlearning.envs.base import Spaces, Transition
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.kernels.tables import select
from torchmemq.qlearning.memq import rules


class SparseCooperativeQ(SparseCooperation):
    """As in ``mixed_memq``, local tables also learn in coordinated states, where they stand in for absent entries."""

    saved = ("local",)
    tuned = tuned_for(
        "min_visits",
        aggregate=(0, 1, 1, 0.5, 30),
        cochannel=(0.5, 1, 0.5, 0.5, 30),
        handover=(0.5, 1, 1, 0.5, 30),
        coordination=(0, 1, 0.5, 0, 1),
        paper_budget=(None, 1, 1, 0.5, 30),
    )

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.local = self.new_table()

    @classmethod
    def bytes_per_run(cls, config: Config, spaces: Spaces) -> int:
        return super().bytes_per_run(config, spaces) + leaders_bytes(config, spaces)

    def estimator_for(self, env: AnyEnvironment) -> Estimator:
        return self.over_links(Reported(), env)

    def start(self, value: Tensor) -> None:
        self.local.fill(value)

    def learn_locally(self, transition: Transition, meeting: Tensor, meeting_target: Tensor, step: int) -> None:
        target = rules.q_learning_target(transition.cost, self.local.least_value(transition.next_state), self.gamma)
        target = select(meeting, meeting_target, target)
        self.local.update(transition.observation.state, transition.action, target, self.schedules.rates(step))


LEARNER = SparseCooperativeQ
