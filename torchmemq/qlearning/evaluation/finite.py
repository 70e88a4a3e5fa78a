"""Scores single-agent policies exactly, on a problem whose model is known."""

from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.qlearning.envs.base import Environment, Observation
from torchmemq.qlearning.oracles.solver import policy_values, random_values, sizes, solved
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.tables.finite_model import FiniteModel
from torchmemq.runs.measures import Evaluator, Measure, Scoring, missing

TIE = 1e-7
"""Q-values within this share of their state's size are equally good."""


def reachable(model: FiniteModel) -> Tensor:
    """The states that some policy can reach from the start."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    states, actions = model.cost.shape
    if model.start.all():
        return torch.ones(states, dtype=torch.bool)
    # Older SciPy takes only 32-bit indices here.
    indices = model.next_state.int().numpy(), model.first[::actions].int().numpy()
    moves = csr_array((model.probability.numpy(), *indices), (states, states))
    return torch.from_numpy(dijkstra(moves, indices=model.start.nonzero()[:, 0].numpy(), min_only=True)).isfinite()


class FiniteEvaluator(Evaluator):
    """APE and AQD are over the reachable states. A model may have one more state than the environment: the end."""

    def __init__(self, env: Environment, scoring: Scoring, *, model: FiniteModel | None = None) -> None:
        model, gamma = env.model() if model is None else model, scoring.gamma
        assert model is not None
        self._env, self._model, self._gamma, self._solution = env, model, gamma, solved(model, gamma)
        self._tie = TIE * sizes(model, self._solution.policy, self._solution.values, gamma)
        self._random = float(random_values(model, gamma) @ model.start)
        self._state = reachable(model)[: env.spaces.states].nonzero()[:, 0]
        state = self._state.to(env.batch.device).repeat(env.batch.runs, 1)
        self._observation = Observation(state[..., None], state < 0)

    def best(self) -> dict[str, Measure]:
        value = (self._solution.values @ self._model.start).expand(self._env.batch.runs)
        return {"start_value": Measure(-value if self._model.rewards else value, "exact")}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        """In a state that it has not yet seen, a policy would be shown the mask on arrival. So it is lent the model's."""
        mask = self._env.action_mask
        known = mask.clone()
        mask &= self._model.mask[: mask.shape[2]].to(mask.device)
        try:
            return self._measures(policy)
        finally:
            mask.copy_(known)

    def _measures(self, policy: Policy) -> dict[str, Measure]:
        model, q, action = self._model, self._solution.q[self._state], policy.act(self._observation)
        chosen, least = action[..., 0].cpu(), q.amin(-1)
        wrong = q.T.gather(0, chosen) > least + self._tie[self._state]
        followed = self._solution.policy.repeat(len(chosen), 1)
        followed[:, self._state] = chosen
        value = torch.stack([policy_values(model, own, self._gamma) @ model.start for own in followed])
        best, ape = float(self._solution.values @ model.start), Measure(wrong.double().mean(-1), "exact")
        excess = (value - best) * (value - best > self._tie @ model.start / 100)
        return {
            "ape": ape,
            "agent_ape": ape,
            "aqd": self._q_difference(policy, q, action),
            "regret": Measure(excess / abs(best), "exact")
            if abs(best) > self._tie @ model.start
            else missing("the optimal start value is 0"),
            "relative_regret": Measure(excess / (self._random - best), "exact")
            if self._random - best > self._tie @ model.start
            else missing("random choice is optimal"),
            "start_value": Measure(-value if model.rewards else value),
        }

    def _q_difference(self, policy: Policy, q: Tensor, like: Tensor) -> Measure:
        values = [policy.values(self._observation, torch.full_like(like, action)) for action in range(q.shape[1])]
        if values[0] is None:
            return missing("the policy has no Q-values")
        squares = (torch.stack([value for value in values if value is not None], dim=-1).cpu().double() - q).square()
        valid = self._env.action_mask[:, 0].cpu()[:, self._state]
        return Measure(squares.masked_fill(~valid, 0).sum((1, 2)) / valid.sum((1, 2)), "exact")


class _Fixed(Policy):
    def __init__(self, action: Tensor) -> None:
        self._action = action

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        return self._action.to(observation.state.device)[observation.state]


class RuleEvaluator(FiniteEvaluator):
    """For a ``FactoredMdp``. The field's rule is a yardstick, at the setting that is best on the true model."""

    def references(self) -> dict[str, dict[str, Measure]]:
        env: Any = self._env
        rules = env.settings.rules(digits(torch.arange(env.spaces.states), env.state_parts))
        best = min(
            rules, key=lambda rule: float(policy_values(self._model, rule, self._gamma, 1e-3) @ self._model.start)
        )
        return {env.rule: self.measure(_Fixed(best))}
