"""Scores policies on a wireless network without handover, on independent stationary states."""

from torch import Tensor

from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.evaluation.links import cost_measures, link_measures, policy_errors
from torchmemq.qlearning.evaluation.paths import PathEvaluator
from torchmemq.qlearning.evaluation.q_difference import QDifference
from torchmemq.qlearning.evaluation.states import Picker, Sample, along_paths
from torchmemq.qlearning.oracles import optimum
from torchmemq.qlearning.policies.base import Policy
from torchmemq.runs.measures import Evaluator, Kind, Measure, Scoring, missing


def network_evaluator(env: WirelessNetwork, scoring: Scoring) -> Evaluator:
    return (PathEvaluator if env.settings.handover_cost else NetworkEvaluator)(env, scoring)


class NetworkEvaluator(Evaluator):
    def __init__(self, env: WirelessNetwork, scoring: Scoring) -> None:
        self._env, self._paths, self._period = env, scoring.evaluation.states, scoring.belief_steps
        picker = Picker(self._period)
        for step, sample in enumerate(
            along_paths(env, self._paths, picker.steps, scoring.make_estimator, blind=self._period)
        ):
            picker.offer(step, sample.parts())
        self.sample, self._before = Sample.of(picker.now), Sample.of(picker.before)
        assert self.sample.observation.position is not None
        self._scene, self._position = env.scene.exact(), self.sample.observation.position.cpu()
        self._obstacle = optimum.obstacle(self._scene)
        self._kind: Kind = "bound" if self._obstacle else "exact"
        if self._obstacle:
            self._least = optimum.lower_bound(self._scene, self._position).mean(-1)
        else:
            self._optimum = optimum.solve(self._scene, self._position)
            self._least = self._optimum.cost.mean(-1)
            self._q_difference = QDifference(scoring, env, self.sample.observation)

    def _cost(self, action: Tensor) -> Tensor:
        return self._scene.costs(self._position, action.cpu()).sum(-1).mean(-1)

    def _actions(self, policy: Policy) -> tuple[Tensor, Tensor]:
        """Return the actions in the step before, and in the states themselves. A policy that remembers has to walk the paths."""
        if not policy.remembers:
            return self._before.act(policy), self.sample.act(policy)
        picker = Picker(self._period)
        policy.forget()
        for step, sample in enumerate(along_paths(self._env, self._paths, picker.steps, lambda env: None)):
            picker.offer(step, [policy.act(sample.observation)])
        assert picker.before[0] is not None
        assert picker.now[0] is not None
        return picker.before[0], picker.now[0]

    def best(self) -> dict[str, Measure]:
        return {"cost": Measure(self._least, self._kind)}

    def measure(self, policy: Policy) -> dict[str, Measure]:
        (observation, estimate, _), scene = self.sample, self._scene
        before, action = (part.cpu() for part in self._actions(policy))
        cost = self._cost(action)
        informed = action if estimate is None else policy.act(observation).cpu()
        informed_cost = cost if informed.equal(action) else self._cost(informed)
        if self._obstacle:
            measures = dict.fromkeys(("ape", "agent_ape", "aqd"), missing(self._obstacle))
        else:
            differing = self._optimum.differing(action).double()
            measures = policy_errors(differing, action.shape[-1]) | self._q_difference.measure(policy)
        assert self._before.observation.position is not None
        changed = scene.joined(self._before.observation.position.cpu(), before) != scene.joined(self._position, action)
        costs = cost_measures(cost, informed_cost, self._least, self._kind)
        return measures | costs | link_measures(scene, self.sample, policy, action, changed)
