"""Runs the particle filters on another thread, some steps before the trainer gets there.

Where no action changes what TXs measure, a copy of the environment goes through the same measurements. An estimate is
handed out only at its own step, and only if that step's measurements are the ones it was made from. So it saves time, and
tells a learner nothing.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchmemq.core.kernels import threads
from torchmemq.core.settings.config import EstimatorSettings
from torchmemq.qlearning.estimation.particles import BeliefFilter
from torchmemq.qlearning.kernels import particles

STEPS = 30
"""Made in one go, which is long enough to hide the waking of a thread."""
WORTH_IT = 2**17
"""Particles. With fewer, the two threads would mostly wait for each other's turn in Python."""
LONGEST_PERIOD = 100
"""The trainer's own filters keep the measurements since their restart, to catch up when they are saved."""


class _Found(NamedTuple):
    step: int
    position: Tensor
    arss_mw: Tensor
    estimate: tuple[Tensor, Tensor]


class Scout:
    """A scout runs the filters ahead in a ``copy`` of the environment, from a ``step`` in which they restart."""

    def __init__(self, settings: EstimatorSettings, copy: Any, step: int) -> None:
        self._env, self._filter = copy, BeliefFilter(settings, copy, copy.batch, copy.spaces.agents)
        self._found: deque[_Found] = deque()
        self._coming = threads.beside(lambda: list(self._go_on(step)), threads.current_threads())

    def _go_on(self, first: int) -> Iterator[_Found]:
        for step in range(first, first + STEPS):
            seen = self._env.observe()
            self._filter.note(seen.position, seen.arss_mw, step)
            self._env.move()
            if step + 1 == first + STEPS or not (step + 1) % self._filter.settings.restart_steps:
                for noted, belief in self._filter.catch_up():
                    yield _Found(*noted, particles.most_confident(belief.position, belief.doubt, noted.position))

    def estimate(self, position: Tensor, arss_mw: Tensor, step: int) -> tuple[Tensor, Tensor] | None:
        """Return ``most_confident`` of the beliefs at the next step, or ``None`` if the scout went another way."""
        if not self._found:
            # The trainer's thread is spare too, as long as it has to wait for the scout.
            count = threads.current_threads() - self._coming.done()
            self._found += self._coming.result()
            first = self._found[-1].step + 1
            self._coming = threads.beside(lambda: list(self._go_on(first)), max(1, count))
        found = self._found.popleft()
        same = found.step == step and torch.equal(found.position, position) and torch.equal(found.arss_mw, arss_mw)
        return found.estimate if same else None
