"""Double Q-learning (van Hasselt, 2010): one of two tables picks the next action, and the other values it."""

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.ensemble_bootstrapped_q import EnsembleBootstrappedQ


class DoubleQ(EnsembleBootstrappedQ):
    Settings = Named
    tuned = tuned.DOUBLE_Q

    @staticmethod
    def count(config: Config) -> int:
        return 2


LEARNER = DoubleQ
