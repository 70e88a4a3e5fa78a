"""The interface of an estimator. Joint states are ``[run, stream, agent]``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

from torchmemq.core.settings.parts import check_indices
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.base import Observation

Method = TypeVar("Method", bound=Callable[..., Any])


def built_in(joint_state: Method) -> Method:
    """Mark a ``joint_state`` that needs no check, and that may be asked twice about one step."""
    vars(joint_state)["is_built_in"] = True
    return joint_state


class Estimator(Stateful, ABC):
    """An estimator tells the leader the joint state, from the agents' observations. Name what it remembers in ``saved``."""

    saved: ClassVar[tuple[str, ...]] = ("_asked_step", "_asked_state", "_answer")
    sends_estimates = True
    """Whether each agent's message is counted as an estimate with a confidence, and not as the agent's state."""
    _asked_step: Tensor | None = None
    _asked_state: Tensor | None = None
    _answer: Tensor | None = None

    @abstractmethod
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        """Return the joint state as the leader knows it. Each step comes once, in order, and again if an episode ends."""

    def checked_state(self, observation: Observation, step: int, states: int) -> Tensor:
        """Call ``joint_state`` for training and scoring. A user's is checked, and is not asked the same twice."""
        if hasattr(self.joint_state, "is_built_in"):
            return self.joint_state(observation, step)
        state = observation.state
        is_known = self._asked_state is not None and self._asked_step == step and self._asked_state.equal(state)
        if self._answer is None or not is_known:
            given = self.joint_state(observation, step)
            part = f"The estimator {type(self).__name__}"
            self._answer = check_indices(part, "joint_state", given, state.shape, states).to(state.device, copy=True)
            self._asked_step, self._asked_state = torch.tensor(step), state.clone()
        return self._answer

    def for_learning(self, estimate: Tensor) -> Tensor:
        """Return the joint state that the leader learns from, given the ``estimate`` that it last decided on."""
        return estimate

    def delivered(self, ordered: Tensor, alone: Tensor) -> Tensor:
        """Return the ``ordered`` action of each agent that the leader reaches, and otherwise its action ``alone``."""
        return ordered
