"""A yardstick with the information of Algorithm 1's leader, and no learning."""

from pydantic import Field
from torch import Tensor

from torchmemq.core.settings.base import Named
from torchmemq.core.settings.config import Config
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.envs.wireless.network import require_network
from torchmemq.qlearning.ledger import BYTES_PER_NUMBER
from torchmemq.qlearning.policies.rules import LeaderMaxSinrPolicy
from torchmemq.runs.interfaces import Grid, Need

COUNTED_STATES = 4096


class LeaderMaxSinrSettings(Named):
    passes: int = Field(3, ge=1, le=100)
    margin_db: float = Field(9.0, ge=0)


class LeaderMaxSinr(FixedRule):
    needs = (Need.NETWORK,)
    Settings = LeaderMaxSinrSettings

    @classmethod
    def grid(cls, shared: Grid) -> Grid:
        return {"algo.passes": (3, 1, 2, 5, 10), "algo.margin_db": (9, 0, 3, 6, 12, 16, 20, 30)}

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        network = require_network(env, f"algo={config.algo.name}")
        self._policy = LeaderMaxSinrPolicy(network.scene, self.settings.passes, self.settings.margin_db)
        states = min(COUNTED_STATES, config.evaluation.states)
        self._coordinated_share = network.twin("messages", states).observe().coordinated.cpu().double().mean(-1)

    def policy(self) -> LeaderMaxSinrPolicy:
        return self._policy

    def measures(self) -> dict[str, Tensor]:
        """Count the messages. A coordinated step takes an alert, and a state from and an action to each follower."""
        units = self._coordinated_share * (1 + 2 * (self.spaces.agents - 1))
        return super().measures() | {"messages_per_step": units, "bytes_per_step": units * BYTES_PER_NUMBER}


LEARNER = LeaderMaxSinr
