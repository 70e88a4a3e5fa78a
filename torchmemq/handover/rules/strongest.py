"""A yardstick: always the strongest cell."""

from torchmemq.handover.drives import Drives
from torchmemq.handover.policies.base import A3Policy
from torchmemq.handover.rules.base import TensorRule


class Strongest(TensorRule):
    def policy_for(self, drives: Drives) -> A3Policy:
        return A3Policy()


RULE = Strongest
