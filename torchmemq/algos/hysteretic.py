"""Hysteretic Q-learning (Matignon, Laurent and Le Fort-Piat, 2007): bad news, often a partner's fault, counts less."""

from pydantic import Field

from torchmemq.algos.base import tuned_for
from torchmemq.algos.iq import IndependentQ
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.settings import Named


class HystereticSettings(Named):
    beta_over_alpha: float = Field(0.1, ge=0, le=1)


class HystereticQ(IndependentQ):
    Settings = HystereticSettings
    tuned = tuned_for(aggregate=(0.01, 1.0, 1.0), cochannel=(0.01, 0.5, 1.0), handover=(0.001, 1.0, 0.1))

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self.rising = self.settings.beta_over_alpha


LEARNER = HystereticQ
