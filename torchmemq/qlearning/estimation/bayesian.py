"""The paper's estimator: each TX keeps a belief about where the others are, and the leader takes the most confident."""

import torch
from torch import Tensor

from torchmemq.core.kernels.dispatch import is_fused
from torchmemq.core.kernels.threads import current_threads
from torchmemq.core.settings.config import EstimatorSettings
from torchmemq.core.settings.errors import InputError
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.sensing import Sensing
from torchmemq.qlearning.envs.view import AnyEnvironment, EnvironmentView, for_the_scout, view_of
from torchmemq.qlearning.estimation import scout
from torchmemq.qlearning.estimation.base import Estimator, built_in
from torchmemq.qlearning.estimation.particles import BeliefFilter
from torchmemq.qlearning.kernels import particles
from torchmemq.qlearning.kernels.tables import select


def sensing_of(env: EnvironmentView) -> Sensing:
    if not isinstance(env, Sensing):
        raise InputError(f"estimator=bayes: env={env.name} has no signal strengths. Use estimator=reported.")
    return env


class Bayesian(Estimator):
    """Each TX sends its estimate and its confidence, and the leader takes the most confident."""

    saved = ("filter", "position", "_state", "_step")

    def __init__(self, settings: EstimatorSettings, env: AnyEnvironment) -> None:
        env = view_of(env)
        sensing = sensing_of(env)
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
        """Return the filter as it is after the last step.

        While a scout does its work, it catches up only when it is read or saved.
        """
        for _ in self._filter.catch_up():
            pass
        return self._filter

    @filter.setter
    def filter(self, belief_filter: BeliefFilter) -> None:
        self._filter = vars(self)["filter"] = belief_filter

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

    @built_in
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        if step != self._step:
            assert observation.position is not None
            assert observation.arss_mw is not None
            self.position, sender = self._estimate(observation.position, observation.arss_mw, step)
            guessed = self._sensing.states_at(self.position, observation.state)
            self._step, self._state = step, select(sender, observation.state, guessed)
        return self._state

    def where_nearer(self, held: Tensor, age: Tensor, is_heard: Tensor, observation: Observation, step: int) -> Tensor:
        """Return the ``held`` states, or the most confident estimate of those that were heard, where its variance is less.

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
