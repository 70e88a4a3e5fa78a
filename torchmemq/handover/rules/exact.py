"""A yardstick: the best plan in hindsight. It learns nothing, and reads the future of the drives that it is scored on."""

from torchmemq.handover.drives import Drives
from torchmemq.handover.rules.base import TensorRule
from torchmemq.handover.scoring.hindsight import HindsightPolicy


class Exact(TensorRule):
    def policy_for(self, drives: Drives) -> HindsightPolicy:
        return HindsightPolicy(*drives.pricing)


RULE = Exact
