"""The estimator that estimates nothing: each agent reports its state."""

from typing import Any

from torch import Tensor

from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.estimation.base import Estimator, built_in


class Reported(Estimator):
    """The leader gets the exact joint state, and the agents get no privacy."""

    sends_estimates = False

    @built_in
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        return observation.state


def is_exact(estimator: Any) -> bool:
    """Say whether the leader knows the true joint state."""
    return not isinstance(estimator, Estimator) or type(estimator).joint_state is Reported.joint_state
