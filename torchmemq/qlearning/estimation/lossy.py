"""Messages between the agents and the leader that are lost, or late."""

from typing import Any

import torch
from torch import Tensor

from torchmemq.core.settings.config import MessageSettings
from torchmemq.qlearning.envs.base import Observation
from torchmemq.qlearning.envs.view import AnyEnvironment
from torchmemq.qlearning.estimation.base import Estimator, built_in
from torchmemq.qlearning.estimation.bayesian import Bayesian
from torchmemq.qlearning.kernels.tables import select

NEVER = 2**30
"""The age of a report that has not come yet."""


class Links(Estimator):
    """The joint state as far as the reports arrive. Of an agent that it has not heard, the leader holds the last report.

    Agents report only in coordinated states. With a ``belief``, each report also says where its sender takes the others
    to be. The leader takes a position from the most confident one, where that is likely to be nearer than the last report.
    """

    saved = ("source", "belief", "_held", "_age", "_step")

    def __init__(
        self, settings: MessageSettings, source: Estimator, env: AnyEnvironment, belief: Bayesian | None = None
    ) -> None:
        """Wrap the estimator ``source``, which gives what the agents send."""
        self._settings, self.source, self.belief = settings, source, belief
        self.sends_estimates = source.sends_estimates or belief is not None
        self._losses, self._states = env.batch.generator("lost messages"), env.spaces.states
        # The last dimension goes back in time, from what has been sent by now to one step before what has arrived.
        shape = env.batch.runs, env.batch.streams, env.spaces.agents, settings.delay + 2
        self._held = torch.zeros(shape, dtype=torch.long, device=env.batch.device)
        self._age, self._step = torch.full_like(self._held, NEVER), -1

    @built_in
    def joint_state(self, observation: Observation, step: int) -> Tensor:
        is_new_step = step != self._step
        if is_new_step:
            self._held, self._age, self._step = self._held.roll(1, -1), self._age.roll(1, -1), step
        self.sent = self.source.checked_state(observation, step, self._states)
        """``[run, stream, agent]``: what the leader would know if nothing were lost or late."""
        report_arrives, order_arrives = (
            self._losses.uniform(step, *self.sent.shape[1:], 2) >= self._settings.loss
        ).unbind(-1)
        is_heard = report_arrives & observation.coordinated[..., None]
        held, age = self._held[..., 1], self._age[..., 1] + 1
        if self.belief:
            # A belief takes in each step once.
            held = (
                self.belief.where_nearer(held, age, is_heard, observation, step) if is_new_step else self._held[..., 0]
            )
        self._held[..., 0] = torch.where(is_heard, self.sent, held)
        self._age[..., 0] = age.masked_fill(is_heard, 0)

        delay = self._settings.delay
        self.reached = order_arrives & (self._age[..., delay] < NEVER)
        """``[run, stream, agent]``: who gets the leader's order in this step. It has none for an agent that it never heard."""
        return self._held[..., delay].clone()

    def for_learning(self, estimate: Tensor) -> Tensor:
        """Nothing waits for a sample, so one that is lost or late arrives in the end."""
        return self.sent

    def delivered(self, ordered: Tensor, alone: Tensor) -> Tensor:
        return select(self.reached, ordered, alone)


def reached_by(estimator: Any) -> Tensor | None:
    """Return who got an order in the step that it was last asked about; ``None`` for all."""
    return estimator.reached if isinstance(estimator, Links) else None
