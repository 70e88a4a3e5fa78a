"""A yardstick: each TX in turn takes the station with the best SINR that it measures."""

import torch
from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.wireless.network import NEIGHBOURS, require_network
from torchmemq.qlearning.ledger import BYTES_PER_NUMBER
from torchmemq.qlearning.policies.rules import MaxSinrPolicy
from torchmemq.runs.interfaces import Grid, Need


class MaxSinrSettings(Named):
    passes: int = Field(3, ge=1, le=100)
    margin_db: float = Field(6.0, ge=0)
    neighbours: int = Field(NEIGHBOURS, ge=1, le=64)


class MaxSinr(FixedRule):
    needs = (Need.NETWORK,)
    Settings = MaxSinrSettings

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {"algo.passes": (3, 1, 2, 5, 10), "algo.margin_db": (6, 0, 3, 9, 12, 16, 20, 30)}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        network, algo = require_network(env, f"algo={config.algo.name}"), self.settings
        network.hear_neighbours(min(algo.neighbours, env.spaces.agents - 1))
        self._policy = MaxSinrPolicy(network.scene, algo.passes, algo.margin_db)

    def policy(self) -> MaxSinrPolicy:
        return self._policy

    def measures(self) -> dict[str, Tensor]:
        """Count the messages. Each TX announces its station at the start and in every pass."""
        units = torch.full((self.batch.runs,), (1.0 + self.settings.passes) * self.spaces.agents)
        return super().measures() | {"messages_per_step": units, "bytes_per_step": units * BYTES_PER_NUMBER}


LEARNER = MaxSinr
