"""A yardstick on logs: always the strongest cell."""

from torchmemq.algos.base import LogRule
from torchmemq.envs.logs.problem import Split
from torchmemq.policies.handover import A3Policy


class Strongest(LogRule):
    def rule(self, split: Split) -> A3Policy:
        return A3Policy()


LEARNER = Strongest
