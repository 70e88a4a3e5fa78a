"""A yardstick: the cells that the network itself chose."""

from torchmemq.handover.drives import Drives
from torchmemq.handover.policies.base import LoggedPolicy
from torchmemq.handover.rules.base import TensorRule
from torchmemq.runs.interfaces import Need


class Logged(TensorRule):
    needs = (Need.LOGS, Need.SERVING)

    def policy_for(self, drives: Drives) -> LoggedPolicy:
        return LoggedPolicy()


RULE = Logged
