"""How the leader comes to know the joint state."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import is_fused
from torchmemq.core.kernels.threads import current_threads
from torchmemq.core.settings.config import EstimatorSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.core.settings.parts import check_indices, made
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.coordination import scout
from torchmemq.qlearning.coordination.belief import BeliefFilter
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.sensing import Sensing
from torchmemq.qlearning.envs.view import AnyEnvironment, EnvironmentView, for_the_scout, view_of
from torchmemq.qlearning.kernels import particles
from torchmemq.qlearning.kernels.tables import select


class Estimator(Stateful, ABC):
    """The only way from the agents' observations to a joint state. Name what it remembers in ``saved``."""

    saved: ClassVar[tuple[str, ...]] = ("_asked_step", "_asked_state", "_answer")
    sends_estimates = True
    """Whether each agent's message is counted as an estimate with a confidence, and not as its own state."""
    _asked_step: Tensor | None = None
    _asked_state: Tensor | None = None
    _answer: Tensor | None = None

    @abstractmethod
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        """``[run, stream, agent]``. Steps come in order, each once; but again if an episode has ended in it."""

    def checked_state(self, observation: Observation, step: int, states: int) -> Tensor:
        """``joint_state`` as training and scoring ask for it. A user's is checked, and is not asked the same twice."""
        if type(self).joint_state in (Reported.joint_state, Bayesian.joint_state):
            return self.joint_state(observation, step)
        state = observation.state
        is_known = self._asked_state is not None and self._asked_step == step and self._asked_state.equal(state)
        if self._answer is None or not is_known:
            given, part = self.joint_state(observation, step), f"The estimator {type(self).__name__}"
            self._answer = check_indices(part, "joint_state", given, state.shape, states).to(state.device, copy=True)
            self._asked_step, self._asked_state = torch.tensor(step), state.clone()
        return self._answer


class Reported(Estimator):
    """Each agent sends its own state: exact, but not private.

    With ``sends_estimates`` it sends its whole estimate, as in the paper, and the leader takes only the sender's own state
    from it. The beliefs about the others are then never read, and are not worked out.
    """

    sends_estimates = False

    def __init__(self, *, sends_estimates: bool = False) -> None:
        self.sends_estimates = sends_estimates

    def joint_state(self, observation: Observation, step: int) -> Tensor:
        return observation.state


def is_exact(estimator: Any) -> bool:
    """Whether the leader knows the true joint state."""
    return not isinstance(estimator, Estimator) or type(estimator).joint_state is Reported.joint_state


def _sensing(env: EnvironmentView) -> Sensing:
    if not isinstance(env, Sensing):
        raise InputError(f"estimator=bayes: env={env.name} has no signal strengths. Use estimator=reported.")
    return env


class Bayesian(Estimator):
    """Each TX sends its estimate and its confidence, and the leader takes the most confident."""

    saved = ("filter", "position", "_state", "_step")

    def __init__(self, settings: EstimatorSettings, env: AnyEnvironment) -> None:
        env = view_of(env)
        sensing = _sensing(env)
        agents, batch = env.spaces.agents, env.batch
        self._sensing, self.filter = sensing, BeliefFilter(settings, sensing, batch, agents)
        long = self.filter.particles.numel() >= scout.WORTH_IT and settings.restart_steps <= scout.LONGEST_PERIOD
        self._foreseen = for_the_scout(env) if long and batch.phase == "training" else None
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
            copy = self._foreseen()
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

    def where_nearer(self, held: Tensor, age: Tensor, is_heard: Tensor, observation: Observation, step: int) -> Tensor:
        """The ``held`` states, or the most confident estimate of those that were heard, where its variance is less.

        The variance of a position grows by about one squared grid step for each step of its ``age``.
        """
        assert observation.position is not None
        assert observation.arss_mw is not None
        belief = self.filter.step(observation.position, observation.arss_mw, step)
        doubt = belief.doubt.masked_fill(~is_heard, 2**62)
        self.position, _ = particles.most_confident(belief.position, doubt, observation.position)
        variance = doubt.amin(-1, keepdim=True) / ((held.shape[-1] - 1) * self._filter.settings.particles**2)
        return torch.where(
            (variance < age) & is_heard.any(-1, keepdim=True), self._sensing.states_at(self.position, held), held
        )


def make_estimator(settings: EstimatorSettings, env: AnyEnvironment) -> Estimator:
    if settings.name == "reported":
        return Reported()
    if ":" in settings.name:
        return made("estimator.name", settings.name, Estimator, view_of(env), **settings.kwargs)
    _sensing(view_of(env))
    return Reported(sends_estimates=True) if settings.merge else Bayesian(settings, env)
