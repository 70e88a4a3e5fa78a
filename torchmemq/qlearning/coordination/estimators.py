"""How the leader comes to know the joint state."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import is_fused
from torchmemq.core.kernels.threads import current_threads
from torchmemq.core.settings.config import EstimatorSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.coordination import scout
from torchmemq.qlearning.coordination.belief import BeliefFilter
from torchmemq.qlearning.envs.base import Environment, Observation
from torchmemq.qlearning.envs.sensing import Foreseen, Sensing
from torchmemq.qlearning.kernels import particles
from torchmemq.qlearning.kernels.tables import select


class Estimator(Stateful, ABC):
    """The only way from the agents' observations to a joint state."""

    @abstractmethod
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        """``[run, stream, agent]``. Steps come in order; asking again for the last one gives the same answer."""


class Reported(Estimator):
    """Each agent sends its own state: exact, but not private."""

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        return observation.state


def _sensing(env: Environment) -> Sensing:
    if not isinstance(env, Sensing):
        raise InputError(f"estimator=bayes: env={env.settings.name} has no signal strengths. Use estimator=reported.")
    return env


class Merged(Estimator):
    """Each TX sends its estimate and its confidence, and the leader takes from each estimate the sender's own state.

    A TX knows its own state, so the result is exact. Its belief about the others is never read, and is not worked out.
    """

    def __init__(self, env: Environment) -> None:
        _sensing(env)

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        return observation.state


class Bayesian(Estimator):
    """Each TX sends its estimate and its confidence, and the leader takes the most confident."""

    saved = ("filter", "position", "_state", "_step")

    def __init__(self, settings: EstimatorSettings, env: Environment) -> None:
        sensing = _sensing(env)
        agents, batch = env.spaces.agents, env.batch
        self._sensing, self.filter = sensing, BeliefFilter(settings, sensing, batch, agents)
        long = self.filter.particles.numel() >= scout.WORTH_IT and settings.restart_steps <= scout.LONGEST_PERIOD
        self._foreseen = env if long and batch.phase == "training" and isinstance(env, Foreseen) else None
        self._scout: scout.Scout | None = None
        self._step = -1
        self._state = torch.zeros(batch.runs, batch.streams, agents, dtype=torch.long, device=batch.device)
        self.position = self._state.new_zeros(*self._state.shape, 2)
        """The positions in the estimate that the leader took last."""

    @property
    def filter(self) -> BeliefFilter:
        """As it is after the last step. While a scout does its work, it catches up only when it is looked at or saved."""
        for _ in self._filter.catch_up():
            pass
        return self._filter

    @filter.setter
    def filter(self, own: BeliefFilter) -> None:
        self._filter = vars(self)["filter"] = own

    def loaded(self) -> None:
        self._scout = None

    def _estimate(self, position: Tensor, arss_mw: Tensor, step: int) -> tuple[Tensor, Tensor]:
        settings, spare = self._filter.settings, current_threads() > 1 and is_fused(position)
        if spare and self._foreseen and not self._scout and step % settings.restart_steps == 0:
            copy = self._foreseen.foreseen()
            self._scout = copy and scout.Scout(settings, copy, step)
        if self._scout and (found := self._scout.estimate(position, arss_mw, step)):
            self._filter.note(position, arss_mw, step)
            return found
        if self._scout:
            self._scout = self._foreseen = None
        return particles.most_confident(*self.filter.step(position, arss_mw, step), position)

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        if step != self._step:
            assert observation.position is not None
            assert observation.arss_mw is not None
            self.position, sender = self._estimate(observation.position, observation.arss_mw, step)
            guessed = self._sensing.states_at(self.position, observation.state)
            self._step, self._state = step, select(sender, observation.state, guessed)
        return self._state


def make_estimator(settings: EstimatorSettings, env: Environment) -> Estimator:
    if settings.name == "reported":
        return Reported()
    return Merged(env) if settings.merge else Bayesian(settings, env)
