"""How the leader comes to know the joint state."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmemq.coordination.belief import BeliefFilter
from torchmemq.envs.base import Environment, Observation
from torchmemq.envs.sensing import Sensing
from torchmemq.kernels import particles
from torchmemq.kernels.tables import select
from torchmemq.settings.config import EstimatorSettings
from torchmemq.settings.errors import InputError
from torchmemq.storage.stateful import Stateful


class Estimator(Stateful, ABC):
    """The only way from the agents' observations to a joint state."""

    @abstractmethod
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        """``[run, stream, agent]``. Steps come in order; asking again for the last one gives the same answer."""


class Reported(Estimator):
    """Each agent sends its own state: exact, but not private."""

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        return observation.state


class Bayesian(Estimator):
    """Each TX sends its estimate and its confidence, and the leader takes the most confident."""

    saved = ("filter", "position", "_state", "_step")

    def __init__(self, settings: EstimatorSettings, env: Environment) -> None:
        if not isinstance(env, Sensing):
            raise InputError(
                f"estimator=bayes: env={env.settings.name} has no signal strengths. Use estimator=reported."
            )
        agents, batch = env.spaces.agents, env.batch
        self._sensing, self.filter = env, BeliefFilter(settings, env, batch, agents)
        self._step = -1
        self._state = torch.zeros(batch.runs, batch.streams, agents, dtype=torch.long, device=batch.device)
        self.position = self._state.new_zeros(*self._state.shape, 2)
        """The positions in the estimate that the leader took last."""

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        if step != self._step:
            assert observation.position is not None
            assert observation.arss_mw is not None
            belief = self.filter.step(observation.position, observation.arss_mw, step)
            self.position, sender = particles.most_confident(belief.position, belief.doubt, observation.position)
            guessed = self._sensing.states_at(self.position, observation.state)
            self._step, self._state = step, select(sender, observation.state, guessed)
        return self._state


def make_estimator(settings: EstimatorSettings, env: Environment) -> Estimator:
    return Reported() if settings.name == "reported" else Bayesian(settings, env)
