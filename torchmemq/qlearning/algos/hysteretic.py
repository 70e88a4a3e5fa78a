"""Hysteretic Q-learning (Matignon, Laurent and Le Fort-Piat, 2007): bad news, often a partner's fault, counts less."""

from pydantic import Field

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import tuned_for
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.runs.interfaces import Grid


class HystereticSettings(Named):
    beta_over_alpha: float = Field(0.1, ge=0, le=1)


class HystereticQ(IndependentQ):
    Settings = HystereticSettings
    tuned = tuned_for(
        "beta_over_alpha",
        aggregate=(0, 1, 1, 0.5, 0.9),
        cochannel=(0.5, 1, 1, 0.5, 0.5),
        handover=(None, 0.1, 1, 0.5, 0.9),
        coordination=(0, 1, 0.5, 0, 0.5),
        paper_budget=(None, 1, 1, 0.5, 0.9),
    )

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"algo.beta_over_alpha": (0.9, 0.5, 0.1, 0.0)}

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.rising = self.settings.beta_over_alpha


LEARNER = HystereticQ
