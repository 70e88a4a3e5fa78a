"""Scores policies on a network with handover, by running them along fixed paths."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.estimation.bayesian import Bayesian
from torchmemq.qlearning.evaluation.links import cost_measures, link_measures, policy_errors
from torchmemq.qlearning.evaluation.states import Sample, along_paths
from torchmemq.qlearning.oracles import handover
from torchmemq.qlearning.oracles.optimum import TIE
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Evaluator, Kind, Measure, Scoring, missing

SETTLING_STEPS, SCORED_STEPS = 30, 120
STATES_PER_PATH = 32
"""Steps of a path are alike, so a path counts as only this many of ``evaluation.states``."""


class Drive(NamedTuple):
    """The scored steps of all paths, side by side as ``[run, state, …]``."""

    sample: Sample
    action: Tensor
    changed: Tensor
    cost: Tensor
    """``[run]``, the mean for a step."""


class PathEvaluator(Evaluator):
    def __init__(self, env: WirelessNetwork, scoring: Scoring) -> None:
        self._scene, self._exact = env.scene, env.scene.exact()
        paths = max(2, scoring.evaluation.states // STATES_PER_PATH)
        self._steps = list(along_paths(env, paths, SETTLING_STEPS + SCORED_STEPS, scoring.make_estimator))
        self._twin, self._make_estimator = partial(env.twin, "evaluation", paths), scoring.make_estimator
        self._obstacle = handover.obstacle(env.scene)
        self._kind: Kind = "bound" if self._obstacle else "exact"
        if self._obstacle:
            position = [step.observation.position for step in self._steps[SETTLING_STEPS:]]
            self._least = handover.hindsight_bound(
                self._exact, torch.stack([p for p in position if p is not None]).cpu()
            )
        else:
            self._optimal = handover.DynamicProgramme(env.scene, scoring.gamma)
            self._least = self._drive(self._optimal).cost

    def _estimates(self) -> Callable[[Observation, int], Tensor]:
        """Return the estimates for one drive.

        Our belief is the same in all, but another estimator sees this policy's stations.
        """
        twin = self._twin()
        estimator = self._make_estimator(twin)

        def estimate_of(observation: Observation, step: int) -> Tensor:
            if type(estimator) is Bayesian and (estimate := self._steps[step].estimate) is not None:
                return self._scene.with_slots_of(estimate, observation.state)
            if step:
                twin.move()
            return estimator.checked_state(observation, step, twin.spaces.states)

        return estimate_of

    def _drive(self, policy: Policy, *, estimating: bool = False) -> Drive:
        scene, serving, scored = self._scene, None, []
        policy.forget()
        estimate_of = self._estimates() if estimating and self._steps[0].estimate is not None else None
        for step, on_path in enumerate(self._steps):
            observation, _, error_m = on_path
            assert observation.position is not None
            if serving is not None:
                state = scene.with_serving(observation.state, observation.position, serving)
                observation = observation._replace(state=state)
            estimate = estimate_of(observation, step) if estimate_of else None
            sample = Sample(observation, estimate, error_m).reaching(on_path.reached if estimate_of else None)
            action = sample.act(policy)
            assert observation.position is not None
            serving = scene.joined(observation.position, action)
            scored.append([*sample.parts(), action])
        *parts, actions = [
            None if field[0] is None else torch.cat(field, dim=1)
            for field in zip(*scored[SETTLING_STEPS:], strict=True)
        ]
        sample = Sample.of(parts)
        assert actions is not None
        assert sample.observation.position is not None
        action, changed = actions.cpu(), scene.changes(sample.observation.state, actions).cpu()
        cost = (
            self._exact.costs(sample.observation.position.cpu(), action)
            + changed.double() * scene.settings.handover_cost
        )
        return Drive(sample, action, changed, cost.sum(-1).mean(-1))

    def _against_q_star(self, policy: Policy, drive: Drive) -> dict[str, Measure]:
        """Compare the policy with Q*, on the states that it reaches."""
        observation, joint_actions = drive.sample.observation, self._optimal.joint_actions
        q = self._optimal.q(observation)
        least, agents = q.amin(-1, keepdim=True), drive.action.shape[-1]
        apart = (drive.action[:, :, None] != joint_actions).sum(-1)
        differing = apart.masked_fill(q > least + 100 * TIE * least.abs(), agents).amin(-1).double()
        measures = policy_errors(differing, agents)
        values = [
            policy.values(observation, action.to(observation.state.device).expand_as(drive.action))
            for action in joint_actions
        ]
        if values[0] is None:
            return measures | {"aqd": missing("the policy has no Q-values")}
        squares = (torch.stack([value for value in values if value is not None], dim=-1).cpu().double() - q).square()
        return measures | {"aqd": Measure(squares.masked_fill(q.isinf(), torch.nan).nanmean(-1).mean(-1), "exact")}

    def best(self) -> dict[str, Measure]:
        return {"cost": Measure(self._least, self._kind)}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        drive = self._drive(policy, estimating=True)
        informed = drive if self._steps[0].estimate is None else self._drive(policy)
        if self._obstacle:
            measures = dict.fromkeys(("ape", "agent_ape", "aqd"), missing(self._obstacle))
        else:
            measures = self._against_q_star(policy, drive)
        costs = cost_measures(drive.cost, informed.cost, self._least, self._kind)
        return measures | costs | link_measures(self._exact, drive.sample, policy, drive.action, drive.changed)
