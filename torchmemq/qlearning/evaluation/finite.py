"""Scores policies exactly, on a problem whose model is known."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchmemq.core.coarse import digits
from torchmemq.qlearning.envs.base import Environment, JointModel, Observation
from torchmemq.qlearning.envs.joint import joint_actions
from torchmemq.qlearning.oracles.joint import solution_of
from torchmemq.qlearning.oracles.solver import Solution, policy_values, random_values, sizes, solved
from torchmemq.qlearning.policies.base import Policy
from torchmemq.qlearning.tables.finite_model import FiniteModel
from torchmemq.runs.measures import Evaluator, Measure, Scoring, missing

TIE = 1e-7
"""Q-values within this share of their state's size are equally good."""


@contextmanager
def restored(mask: Tensor) -> Iterator[Tensor]:
    """Put the learner's mask back afterwards, so that scoring tells it nothing of states that it has not seen."""
    known = mask.clone()
    try:
        yield mask
    finally:
        # A mask that never changes may be an expanded view, which cannot be written to.
        if not torch.equal(mask, known):
            mask.copy_(known)


def reachable(model: FiniteModel) -> Tensor:
    """Return the states that some policy can reach from the start."""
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
        self._env, self._model, self._gamma, self._solution = env, model, gamma, self._solved(model, gamma)
        self._tie = TIE * sizes(model, self._solution.policy, self._solution.values, gamma)
        self._random = float(random_values(model, gamma) @ model.start)
        self._state, self._observation = self._scored_states()

    def _solved(self, model: FiniteModel, gamma: float) -> Solution:
        return solved(model, gamma)

    def _scored_states(self) -> tuple[Tensor, Observation]:
        """Return the scored states' numbers in the model, and what the agents of each run see there."""
        numbers = reachable(self._model)[: self._env.spaces.states].nonzero()[:, 0]
        state = numbers.to(self._env.batch.device).repeat(self._env.batch.runs, 1)
        return numbers, Observation(state[..., None], state < 0)

    def _chosen(self, policy: Policy) -> Tensor:
        """Return the policy's actions ``[run, state]``, as the model numbers them."""
        return policy.act(self._observation)[..., 0].cpu()

    def _agent_errors(self, chosen: Tensor, is_best: Tensor) -> Tensor:
        return ~is_best.T.gather(0, chosen)

    def _every_action(self) -> Tensor:
        """List the model's actions as ``[action of the model, agent]``."""
        return torch.arange(self._env.spaces.actions)[:, None]

    def _valid(self) -> Tensor:
        return self._env.action_mask[:, 0].cpu()[:, self._state]

    def best(self) -> dict[str, Measure]:
        value = (self._solution.values @ self._model.start).expand(self._env.batch.runs)
        return {"start_value": Measure(-value if self._model.rewards else value, "exact")}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        """Score a policy. It would be shown an unseen state's mask on arrival, so it is lent the model's."""
        with restored(self._env.action_mask) as mask:
            mask &= self._model.mask[: mask.shape[2]].to(mask.device)
            return self._measures(policy)

    def _measures(self, policy: Policy) -> dict[str, Measure]:
        model, q, chosen = self._model, self._solution.q[self._state], self._chosen(policy)
        is_best = q <= (q.amin(-1) + self._tie[self._state])[:, None]
        wrong = ~is_best.T.gather(0, chosen)
        followed = self._solution.policy.repeat(len(chosen), 1)
        followed[:, self._state] = chosen
        value = torch.stack(
            [policy_values(model, policy_of_run, self._gamma) @ model.start for policy_of_run in followed]
        )
        best, ape = float(self._solution.values @ model.start), Measure(wrong.double().mean(-1), "exact")
        excess = (value - best) * (value - best > self._tie @ model.start / 100)
        return {
            "ape": ape,
            "agent_ape": Measure(self._agent_errors(chosen, is_best).double().mean(-1), "exact"),
            "aqd": self._q_difference(policy, q),
            "regret": Measure(excess / abs(best), "exact")
            if abs(best) > self._tie @ model.start
            else missing("the optimal start value is 0"),
            "relative_regret": Measure(excess / (self._random - best), "exact")
            if self._random - best > self._tie @ model.start
            else missing("random choice is optimal"),
            "start_value": Measure(-value if model.rewards else value),
        }

    def _q_difference(self, policy: Policy, q: Tensor) -> Measure:
        like = self._observation.state
        values = [
            policy.values(self._observation, action.to(like).repeat(*like.shape[:2], 1))
            for action in self._every_action()
        ]
        if values[0] is None:
            return missing("the policy has no Q-values")
        squares = (torch.stack([value for value in values if value is not None], dim=-1).cpu().double() - q).square()
        valid = self._valid()
        return Measure(squares.masked_fill(~valid, 0).sum((1, 2)) / valid.sum((1, 2)), "exact")


class JointEvaluator(FiniteEvaluator):
    """The evaluator for several agents, over the joint states that can be reached."""

    def __init__(self, env: Environment, scoring: Scoring, joint: JointModel) -> None:
        self._joint = joint
        super().__init__(env, scoring, model=joint.model)

    def _solved(self, model: FiniteModel, gamma: float) -> Solution:
        return solution_of(model, gamma)

    def _scored_states(self) -> tuple[Tensor, Observation]:
        joint, batch = self._joint, self._env.batch
        numbers = reachable(self._model)[: len(joint.state)].nonzero()[:, 0]
        seen = joint.state[numbers].repeat(batch.runs, 1, 1), joint.coordinated[numbers].repeat(batch.runs, 1)
        return numbers, Observation(*(part.to(batch.device) for part in seen))

    def _chosen(self, policy: Policy) -> Tensor:
        """Return the policy's actions. In a state whose mask it never saw, it is given the first valid action."""
        (agents, _, actions), valid = self._env.spaces[:3], self._model.mask[self._state]
        action = policy.act(self._observation).masked_fill(self._observation.state == self._env.absent_state, 0)
        chosen = action.cpu() @ actions ** torch.arange(agents).flip(0)
        return chosen.where(valid.T.gather(0, chosen), valid.long().argmax(-1))

    def _agent_errors(self, chosen: Tensor, is_best: Tensor) -> Tensor:
        """Return the share of the agents that differ from the nearest optimal joint action."""
        every = self._every_action()
        differing = (every[chosen][:, :, None] != every).double().mean(-1)
        return differing.masked_fill(~is_best, 1).amin(-1)

    def _every_action(self) -> Tensor:
        return joint_actions(self._env.spaces.agents, self._env.spaces.actions)

    def _valid(self) -> Tensor:
        return self._model.mask[self._state].expand(self._env.batch.runs, -1, -1)

    def measure(self, policy: Policy) -> dict[str, Measure]:
        return self._measures(policy)


class _Fixed(Policy):
    def __init__(self, action: Tensor) -> None:
        self._action = action

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        return self._action.to(observation.state.device)[observation.state]


class RuleEvaluator(FiniteEvaluator):
    """The evaluator of a ``FactoredMdp``. The field's rule is a yardstick, at the setting that is best on the true model."""

    def references(self) -> dict[str, dict[str, Measure]]:
        env: Any = self._env
        rules = env.settings.rules(digits(torch.arange(env.spaces.states), env.state_parts))
        best = min(
            rules, key=lambda rule: float(policy_values(self._model, rule, self._gamma, 1e-3) @ self._model.start)
        )
        return {env.rule: self.measure(_Fixed(best))}
