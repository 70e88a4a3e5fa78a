"""Scores policies on a wireless network without handover."""

from torch import Tensor

from torchmemq.config import Config
from torchmemq.envs.wireless.network import WirelessNetwork
from torchmemq.evaluation import optimum
from torchmemq.evaluation.measures import Evaluator, Measure, missing
from torchmemq.evaluation.q_difference import QDifference
from torchmemq.evaluation.states import MakeEstimator, stationary_sample
from torchmemq.policies.base import Policy


class NetworkEvaluator(Evaluator):
    def __init__(self, config: Config, env: WirelessNetwork, make_estimator: MakeEstimator) -> None:
        self.sample = stationary_sample(env, config.evaluation.states, config.estimator.restart_steps, make_estimator)
        assert self.sample.observation.position is not None
        self._scene, self._position = env.scene.exact(), self.sample.observation.position.cpu()
        self._obstacle = optimum.obstacle(self._scene)
        if self._obstacle is None:
            self._optimum = optimum.solve(self._scene, self._position)
            self._q_difference = QDifference(config, env, self.sample.observation)

    def _cost(self, action: Tensor) -> Tensor:
        return self._scene.costs(self._position, action.cpu()).sum(-1).mean(-1)

    def measure(self, policy: Policy) -> dict[str, Measure]:
        observation, estimate, error_m = self.sample
        action, coordinated = policy.act(observation).cpu(), observation.coordinated.cpu().double()
        cost = self._cost(action)
        online_cost = cost if estimate is None else self._cost(policy.act(observation, estimate))
        if self._obstacle is None:
            differing, least = self._optimum.differing(action).double(), self._optimum.cost.mean(-1)
            measures = {
                "ape": Measure((differing > 0).double().mean(-1)),
                "agent_ape": Measure(differing.mean(-1) / action.shape[-1]),
                **self._q_difference.measure(policy),
                "regret": Measure(cost / least - 1),
                "online_regret": Measure(online_cost / least - 1),
            }
        else:
            measures = dict.fromkeys(("ape", "agent_ape", "aqd", "regret", "online_regret"), missing(self._obstacle))

        def when_coordinated(values: Tensor | None, otherwise: str) -> Measure:
            if values is None:
                return missing(otherwise)
            return Measure((values.cpu() * coordinated).sum(-1) / coordinated.sum(-1).clamp(min=1))

        return measures | {
            "cost": Measure(cost),
            "coordinated_share": Measure(coordinated.mean(-1)),
            "joint_hit_rate": when_coordinated(policy.joint_hits(observation), "the policy has no joint table"),
            "position_error": when_coordinated(error_m, "no positions are estimated"),
        }
