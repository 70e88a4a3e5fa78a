"""A learning curve on logs: each of the trainer's steps takes in an equal share more of the drives, and fits anew."""

import math
from typing import Any

from torchmemq.core.settings.config import Config
from torchmemq.handover.policies.base import EachRun
from torchmemq.handover.rule import Folds

_WHOLE = 10**6


class Curve(Folds):
    """For rules whose ``fit`` takes the number of drives to use. A checkpoint keeps only their share."""

    saved = ("_millionths",)

    def __init__(self, config: Config, rules: list[Any], env: Any) -> None:
        self._steps, self._millionths, self._counts = config.trainer.steps, 0, [-1] * len(rules)
        self._samples = env.steps(env.settings)[0] * env.settings.train_share
        super().__init__(config.algo.name, rules, [split.training for split in env.splits])

    def loop(self, env: Any, start: int, stop: int) -> None:
        """The share never falls, not even when a run is resumed with more steps."""
        self._millionths = max(self._millionths, 1, _WHOLE * stop // self._steps)
        self.fit()

    def loaded(self) -> None:
        self.fit()

    def fit(self) -> None:
        for run, (rule, drives) in enumerate(zip(self.rules, self.training, strict=True)):
            count = math.ceil((int(drives.rank.max()) + 1) * self._millionths / _WHOLE)
            if count != self._counts[run]:
                rule.fit(drives, count)
                self._counts[run] = count
        self._policy = EachRun([rule.as_policy(self.name) for rule in self.rules])

    def real_samples_at(self, step: int) -> int:
        return round(self._samples * self._millionths / _WHOLE)
