"""A yardstick: the oracle's own policy."""

import torch
from torch import Tensor

from torchmemq.algos.base import FixedRule
from torchmemq.config import Config
from torchmemq.envs.base import Environment
from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.errors import InputError
from torchmemq.evaluation.finite import solved
from torchmemq.evaluation.oracle import optimal_association
from torchmemq.policies.base import Policy
from torchmemq.policies.tabular import LocalPolicy
from torchmemq.tables.dense import DenseTable


class Exact(FixedRule):
    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._solver: dict[str, float] = {}
        if isinstance(env, WirelessNetwork):
            self._policy = optimal_association(env.scene, config.gamma)
            return
        if (model := env.model()) is None:
            raise InputError(
                f"algo=exact: env={env.settings.name} exposes no model to solve. Use a learner, such as algo=memq."
            )
        solution, table = solved(model, config.gamma), DenseTable(env.action_mask, 1, counted=False)
        table.values.copy_(solution.q[: env.spaces.states].nan_to_num(posinf=0.0))
        self._policy = LocalPolicy(table)
        self._solver = {
            "residual": solution.residual,
            "converged": solution.converged,
            "iterations": solution.iterations,
        }

    def policy(self) -> Policy:
        return self._policy

    def measures(self) -> dict[str, Tensor]:
        own = {
            f"solver_{name}": torch.tensor([value] * self.batch.runs, dtype=torch.float64)
            for name, value in self._solver.items()
        }
        return super().measures() | own


LEARNER = Exact
