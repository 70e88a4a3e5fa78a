"""Hysteretic Q-learning (Matignon, Laurent and Le Fort-Piat, 2007): bad news, often a partner's fault, counts less."""

from pydantic import Field

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning import tuned
from torchmemq.qlearning.algos.iq import IndependentQ
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.runs.interfaces import Grid


class HystereticSettings(Named):
    beta_over_alpha: float = Field(0.1, ge=0, le=1)


class HystereticQ(IndependentQ):
    Settings = HystereticSettings
    tuned = tuned.HYSTERETIC

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return shared | {"algo.beta_over_alpha": (0.9, 0.5, 0.1, 0.0)}

    def __init__(self, config: Config, env: AnyEnvironment) -> None:
        super().__init__(config, env)
        self.rising = self.settings.beta_over_alpha


LEARNER = HystereticQ
