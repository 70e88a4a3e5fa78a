"""AQD: the mean squared difference from Q* over valid joint actions."""

import torch
from torch import Tensor

from torchmemq.core.compute.batch import to_integers
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.kernels.tables import nth_valid
from torchmemq.qlearning.oracles.future import future_cost
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Measure, Scoring, missing

JOINT_ACTIONS = 32
"""Each state is scored on all its joint actions if there are no more than this, and else on this many random ones."""


class QDifference:
    """Q* is found when it is first needed."""

    def __init__(self, scoring: Scoring, env: WirelessNetwork, observation: Observation) -> None:
        self._scoring, self._env, self._scene = scoring, env, env.scene.exact()
        assert observation.position is not None
        self._position = observation.position[:, : scoring.evaluation.aqd_states].cpu()
        runs, states, agents, _ = self._position.shape
        valid, actions = self._scene.at(self._scene.valid, self._position)[:, :, None], env.spaces.actions
        self._sampled = actions**agents > JOINT_ACTIONS
        if self._sampled:
            draws = env.batch.generator("scored actions").uniform(0, states, JOINT_ACTIONS, agents).cpu()
            action = nth_valid(valid, to_integers(draws, valid.sum(-1)))
        else:
            action = torch.cartesian_prod(*[torch.arange(actions)] * agents).expand(runs, states, -1, -1)
        counted = valid.take_along_dim(action[..., None], dim=-1).flatten(-2).all(-1).double()
        self._share, self._action = counted / counted.sum(-1, keepdim=True), action.flatten(1, 2)
        self._observation = Observation._make(
            None if part is None else part[:, :states].repeat_interleave(action.shape[2], dim=1) for part in observation
        )
        self._optimal: Tensor | None = None
        self._variance: Tensor | None = None

    def _solve(self) -> Tensor:
        gamma, rollouts = self._scoring.gamma, self._scoring.evaluation.rollouts
        keys = self._env.batch.generator("rollouts").keys.cpu()
        future = torch.cat(
            [
                future_cost(self._scene.exact(slice(run, run + 1)), self._position[run, None], gamma, rollouts, key)
                for run, key in enumerate(keys.split(1))
            ]
        )
        if future.shape[-1] > 1:
            self._variance = gamma**2 * future.var(-1) / rollouts
        position = self._position.repeat_interleave(self._share.shape[2], dim=1)
        costs = self._scene.costs(position, self._action).sum(-1).view_as(self._share)
        return costs + gamma * future.mean(-1, keepdim=True)

    def measure(self, policy: Policy) -> dict[str, Measure]:
        values = policy.values(self._observation, self._action.to(self._env.batch.device))
        if values is None:
            return {"aqd": missing("the policy has no Q-values")}
        if not self._env.settings.walks:
            return {"aqd": missing("Q* is known only under the random walk")}
        if self._optimal is None:
            self._optimal = self._solve()
        by_state = ((values.cpu().double().view_as(self._share) - self._optimal).square() * self._share).sum(-1)
        if self._variance is None and not self._sampled:
            return {"aqd": Measure(by_state.mean(-1), "exact")}
        if self._variance is not None:
            by_state = by_state - self._variance
        error = by_state.std(-1) / by_state.shape[1] ** 0.5
        return {"aqd": Measure(by_state.mean(-1), "estimated"), "aqd_standard_error": Measure(error, "estimated")}
