"""The optimal policy of a network, wherever it can be had."""

from torch import Tensor

from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.wireless.network import WirelessNetwork
from torchmemq.qlearning.envs.wireless.scene import Scene
from torchmemq.qlearning.oracles import handover, optimum
from torchmemq.qlearning.policies.base import Policy


class OptimalAssociation(Policy):
    """Solves each joint state when it is asked, from the true positions and the cost formula."""

    kind = "exact"

    def __init__(self, scene: Scene) -> None:
        self._scene = scene.exact()

    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        assert observation.position is not None
        return optimum.solve(self._scene, observation.position.cpu()).action.to(observation.state.device)


def optimal_association(scene: Scene, gamma: float) -> Policy:
    if reason := (handover if scene.settings.handover_cost else optimum).obstacle(scene):
        raise InputError(f"algo=exact: {reason}. Lower env.nt or env.nb, or use algo=factored_memq.")
    return handover.DynamicProgramme(scene, gamma) if scene.settings.handover_cost else OptimalAssociation(scene)


def optimal_policy(env: WirelessNetwork, gamma: float) -> Policy:
    return optimal_association(env.scene, gamma)
