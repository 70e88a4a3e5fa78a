"""Double Q-learning (van Hasselt, 2010): one of two tables picks the next action, and the other values it."""

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.ensemble_bootstrapped_q import EnsembleBootstrappedQ
from torchmemq.qlearning.algos.iq import IndependentQ


class DoubleQ(EnsembleBootstrappedQ):
    Settings = Named
    tuned = IndependentQ.tuned_as_well(harvesting=(None, 1, 0.5, 0), scheduling=(None, 1, 0.5, 0.5))

    @staticmethod
    def count(config: Config) -> int:
        return 2


LEARNER = DoubleQ
