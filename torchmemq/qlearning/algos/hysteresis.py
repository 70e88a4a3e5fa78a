"""A yardstick: the handover rule of cellular networks, with a margin and a time to trigger."""

from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment, Observation
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.qlearning.policies.rules import HysteresisPolicy
from torchmemq.runs.interfaces import Grid, Need


class HysteresisSettings(Named):
    margin_db: float = Field(3.0, ge=0)
    trigger_steps: int = Field(4, ge=1)


class Hysteresis(FixedRule):
    needs = (Need.NETWORK,)
    Settings = HysteresisSettings

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {"algo.margin_db": (3, 0, 1, 6, 12, 60), "algo.trigger_steps": (4, 1, 2, 8, 16)}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._scene = require_network(env, f"algo={config.algo.name}").scene
        self._acting = self.policy()

    def act(self, observation: Observation, step: int) -> Tensor:
        return self._acting.act(observation)

    def policy(self) -> HysteresisPolicy:
        return HysteresisPolicy(self._scene, self.settings.margin_db, self.settings.trigger_steps)


LEARNER = Hysteresis
