"""What evaluation and storage ask of a policy."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from torchmemq.qlearning.envs.base import Observation


class Policy(ABC):
    """A policy gives the actions of a batch of runs.

    ``estimate`` is the joint state as the leader knows it, and by default the true one.
    """

    kind: ClassVar[str] = ""
    """The name under which it is stored."""
    remembers: ClassVar[bool] = False
    """Whether an action depends on earlier calls, which must then be successive steps of the same streams."""

    @abstractmethod
    def act(self, observation: Observation, estimate: Tensor | None = None) -> Tensor:
        """Valid actions ``[run, batch, agent]``."""

    def act_without_orders(self, observation: Observation) -> Tensor:
        """Return what each agent does if it does not hear from a leader."""
        return self.act(observation)

    def values(self, observation: Observation, action: Tensor) -> Tensor | None:
        """Return the joint Q-values ``[run, batch]`` of these actions, if the policy has any."""
        return None

    def joint_hits(self, observation: Observation) -> Tensor | None:
        """Return ``[run, batch]``: where a joint table has a trusted entry, if the policy has one."""
        return None

    def partners(self, observation: Observation) -> Tensor | None:
        """Return ``[run, batch, agent, k]``: the agents that each coordinates with, padded with −1."""
        return None

    def forget(self) -> None:
        """Start anew, on other streams."""
        return None

    def export(self, run: int) -> dict[str, Tensor]:
        """Return the tensors that define one run's policy."""
        return {}


def act_on_orders(policy: Policy, observation: Observation, estimate: Tensor | None, reached: Tensor | None) -> Tensor:
    """Act on the orders of a leader who has not ``reached`` every agent."""
    action = policy.act(observation, estimate)
    return action if reached is None else action.where(reached, policy.act_without_orders(observation))
