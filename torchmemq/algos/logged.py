"""A yardstick on logs: the cells that the network itself chose."""

from torchmemq.algos.base import LogRule
from torchmemq.envs.logs.problem import Split
from torchmemq.policies.handover import LoggedPolicy
from torchmemq.settings.errors import InputError


class Logged(LogRule):
    def rule(self, split: Split) -> LoggedPolicy:
        if "logged" not in self.problem.yardsticks(self.problem.settings):
            raise InputError(
                "algo=logged: the logs do not say which cell served. Add a column serving, or use algo=a3."
            )
        return LoggedPolicy()


LEARNER = Logged
