"""Each TX's belief about where the others are: a particle filter on its own ARSS.

The prediction step is the random walk. The likelihood is Gaussian in dB around the ARSS that a particle predicts.
A particle starts within δ₀ of the first guess and moves at most Δ a step, so after t steps the search reaches no
further than δ₀ + Δ·t, inside the paper's δ₀ + 2Δ·t.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.compute.batch import Batch
from torchmemq.envs.sensing import Sensing
from torchmemq.kernels import particles
from torchmemq.kernels.particles import LEVELS_PER_DB, WEIGHT_STEPS
from torchmemq.settings.config import EstimatorSettings
from torchmemq.storage.stateful import Stateful

FIRST_SPREAD_DB = 3.0
"""Where a running spread starts; it counts as one residual."""
_DISTANCE_PRIOR_POINTS = 8192


class Belief(NamedTuple):
    """``position[run, stream, believer, other, 2]`` and ``doubt[run, stream, believer]``, the posterior variance."""

    position: Tensor
    doubt: Tensor


def offsets_within(radius: float, width: int, height: int) -> Tensor:
    """The grid offsets no longer than ``radius`` steps."""
    across, up = min(int(radius + 1e-9), width - 1), min(int(radius + 1e-9), height - 1)
    offsets = torch.cartesian_prod(torch.arange(-across, across + 1), torch.arange(-up, up + 1))
    return offsets[offsets.square().sum(-1) <= radius**2 + 1e-9]


def _start_offsets(settings: EstimatorSettings, step_m: float, width: int, height: int) -> Tensor:
    """Equally likely offsets from the centre of the prior."""
    if settings.start == "guess":
        return offsets_within(settings.guess_radius_m / step_m, width, height)
    if settings.start == "uniform":
        return torch.cartesian_prod(torch.arange(width), torch.arange(height))
    offsets = offsets_within(16, width, height)
    share = (-offsets.double().norm(dim=-1)).softmax(0).cumsum(0)
    return offsets[torch.searchsorted(share, (torch.arange(_DISTANCE_PRIOR_POINTS) + 0.5) / _DISTANCE_PRIOR_POINTS)]


class BeliefFilter(Stateful):
    """One filter for each TX of each stream. A filter sees its own position and ARSS, and its first guess."""

    saved = ("particles", "_squared_residuals")

    def __init__(self, settings: EstimatorSettings, sensing: Sensing, batch: Batch, agents: int) -> None:
        self.settings, self._sensing, device = settings, sensing, batch.device
        self._shape = (batch.runs, batch.streams, agents)
        filters = (batch.runs, batch.streams * agents)
        self.particles = torch.zeros(*filters, agents - 1, settings.particles, dtype=torch.int32, device=device)
        self.others = torch.tensor([[j for j in range(agents) if j != i] for i in range(agents)], device=device)
        self._offsets = _start_offsets(settings, sensing.step_m, *sensing.gain_mw.shape).to(device)
        self._levels, self._weights = particles.level_table().to(device), particles.weight_table().to(device)
        self._start_keys, self._keys = batch.generator("particle start").keys, batch.generator("particles").keys
        spread_db = FIRST_SPREAD_DB if settings.spread_db == "running" else settings.spread_db
        self._squared_residuals = torch.full(filters, (spread_db * LEVELS_PER_DB) ** 2, device=device)

    def step(self, position: Tensor, arss_mw: Tensor, step: int, *, listen: bool = True) -> Belief:
        """Take in one step's measurements. Without ``listen`` they are ignored, which leaves the prior."""
        age, running = step % self.settings.restart_steps, self.settings.spread_db == "running"
        if age == 0:
            self._restart(position.flatten(1, 2), step)
        precision = WEIGHT_STEPS / 2 * (age + 1 if running else 1) * listen
        likelihood = self._squared_residuals, precision, running, self._sensing.gain_mw, self._levels, self._weights
        return Belief(*particles.advance(self.particles, position, arss_mw, *likelihood, age > 0, self._keys, step))

    def _restart(self, own: Tensor, step: int) -> None:
        agents = self._shape[2]
        if self.settings.start == "guess":
            believer = torch.arange(agents, device=own.device)[:, None]
            centre = self._sensing.first_guess(self._offsets)[:, :, believer, self.others].flatten(1, 2)
        else:
            centre = own[:, :, None].expand(-1, -1, agents - 1, -1) * (self.settings.start == "distance")
        width, height = self._sensing.gain_mw.shape
        particles.scatter(self.particles, centre, self._offsets, width, height, self._start_keys, step)
        if self.settings.spread_db == "running":
            self._squared_residuals.fill_((FIRST_SPREAD_DB * LEVELS_PER_DB) ** 2)
