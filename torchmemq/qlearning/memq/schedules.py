"""Learning rates, exploration and the ensemble's memory, as functions of the step."""

import functools
import math

import torch
from torch import Tensor

from torchmemq.core.settings.config import CousinSettings, LearningSettings

RATE_TABLE_VISITS = 2**20
"""The rate stops falling after this many visits to one entry."""
EXPLORATION_SHARE = 0.8
"""With ``explore_decay=auto``, the share of the run after which exploration is at its end value."""


@functools.lru_cache(8)
def _rate_table(rate: float, scale: float, power: float) -> Tensor:
    visits = torch.arange(RATE_TABLE_VISITS if power else 1, dtype=torch.float64)
    return (rate * (1 + visits / scale) ** -power).float()


class Schedules:
    """The schedules of a run. ``horizon`` is the length that the ``auto`` settings scale with."""

    def __init__(self, learning: LearningSettings, cousins: CousinSettings, horizon: int, device: torch.device) -> None:
        self._learning, self._cousins, self.horizon = learning, cousins, horizon
        self._device = device
        self._goes_by_visits = learning.rate_clock == "visits" or not learning.rate_power
        self.plain = self._goes_by_visits and learning.exploration == "epsilon"
        """Whether exploration is ε-greedy, and the rates are the same in every step."""
        self._exploration = self.exploration_terms()

    @functools.cached_property
    def _by_visits(self) -> Tensor:
        """Build the table of rates on demand. It is long, and a learner that only plans never asks for it."""
        learning = self._learning
        return _rate_table(learning.rate, learning.rate_scale, learning.rate_power).to(self._device, copy=True)

    def rates(self, step: int) -> Tensor:
        """Return the learning rate by an entry's earlier visits. The last element holds for any more."""
        if self._goes_by_visits:
            return self._by_visits
        learning = self._learning
        return torch.tensor(
            [learning.rate * (1 + step / learning.rate_scale) ** -learning.rate_power], device=self._device
        )

    def exploration_terms(self) -> tuple[float, float, float]:
        """Return the start, the decay for each step, and the end."""
        start, decay, end = self._learning.explore_start, self._learning.explore_decay, self._learning.explore_end
        if decay == "auto":
            fall = min(1.0, max(end / start, 1e-3)) if start else 1.0
            decay = fall ** (1 / (EXPLORATION_SHARE * self.horizon))
        return start, float(decay), end

    def exploration(self, step: int) -> float:
        """ε, or the temperature."""
        start, decay, end = self._exploration
        return max(end, start * decay**step)

    def keep(self, step: int) -> float:
        """u = 1 − exp(−step/scale). With ``auto`` the ensemble remembers about a twentieth of the run at its end."""
        scale = self._cousins.ensemble_scale
        if scale == "auto":
            return 1 - max(self.horizon / 20, 1.0) ** -min(step / self.horizon, 1.0)
        return 1 - math.exp(-step / scale)

    def kept(self, start: int, stop: int) -> float:
        """Return the product of u over these steps."""
        return math.prod(map(self.keep, range(start, stop)))

    def tau(self, step: int) -> float:
        """τ = tau / (1 + step/scale)². With ``auto`` the scale is a thirtieth of the run."""
        scale = self._cousins.tau_scale
        if scale == "never":
            return self._cousins.tau
        return self._cousins.tau / (1 + step / (self.horizon / 30 if scale == "auto" else scale)) ** 2
