"""A yardstick: the oracle's own policy."""

import torch
from torch import Tensor

from torchmemq.core.settings import registry
from torchmemq.core.settings.config import Config
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.algos.base import FixedRule
from torchmemq.qlearning.envs.base import Environment
from torchmemq.qlearning.oracles.joint import optimal_joint_policy
from torchmemq.qlearning.oracles.solver import solved
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.policies.tabular import LocalPolicy
from torchmemq.qlearning.tables.dense import DenseTable
from torchmemq.runs.interfaces import Need


class Exact(FixedRule):
    needs = (Need.OPTIMUM,)

    def __init__(self, config: Config, env: Environment) -> None:
        super().__init__(config, env)
        self._solver: dict[str, float] = {}
        if oracle := registry.part(type(env), "oracle"):
            self._policy: Policy = oracle(env, config.gamma)
            return
        if env.joint_model() is not None:
            self._policy = optimal_joint_policy(env, config.gamma)
            return
        if (model := env.model()) is None:
            raise InputError(
                f"algo=exact: {env.why_no_model()}, and it has no oracle. Use a learner, such as algo=memq."
            )
        env.action_mask &= model.mask[: env.spaces.states].to(env.action_mask.device)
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
        of_solver = {
            f"solver_{name}": torch.tensor([value] * self.batch.runs, dtype=torch.float64)
            for name, value in self._solver.items()
        }
        return super().measures() | of_solver


LEARNER = Exact
