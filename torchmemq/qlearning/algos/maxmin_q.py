"""Maxmin Q-learning (Lan and others, 2020): each action is worth what the least hopeful of several tables says."""

from torch import Tensor

from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.ensemble_bootstrapped_q import EnsembleBootstrappedQ


class MaxminQ(EnsembleBootstrappedQ):
    """Maxmin Q-learning shares only the ensemble's upkeep with its base."""

    tuned = tuned.MAXMIN_Q

    @staticmethod
    def combine(values: Tensor) -> Tensor:
        """Take the greatest of the tables' values, since they are costs."""
        return values.amax(-1)

    def next_values(self, next_state: Tensor) -> list[Tensor]:
        return [self.table.least_value(next_state)] * len(self.ensemble.tables)


LEARNER = MaxminQ
