"""Maxmin Q-learning (Lan and others, 2020): each action is worth what the least hopeful of several tables says."""

from torch import Tensor

from torchmemq.qlearning.algos.ensemble_bootstrapped_q import EnsembleBootstrappedQ
from torchmemq.qlearning.algos.iq import IndependentQ


class MaxminQ(EnsembleBootstrappedQ):
    """It shares only the ensemble's upkeep with its base."""

    tuned = IndependentQ.tuned_as_well("tables", harvesting=(None, 1, 0, 1, 2), scheduling=(None, 1, 0.5, 0.1, 2))

    @staticmethod
    def combine(values: Tensor) -> Tensor:
        """They are costs."""
        return values.amax(-1)

    def next_values(self, next_state: Tensor) -> list[Tensor]:
        return [self.table.least_value(next_state)] * len(self.ensemble.tables)


LEARNER = MaxminQ
