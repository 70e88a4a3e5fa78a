"""Each TX's belief about where the others are: a particle filter on its own ARSS.

The prediction step is the random walk. The likelihood is Gaussian in dB around the ARSS that a particle predicts.
A particle starts within δ₀ of the first guess and moves at most Δ a step, so after t steps the search reaches no
further than δ₀ + Δ·t, inside the paper's δ₀ + 2Δ·t.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchmemq.core.compute.batch import Batch
from torchmemq.core.settings.config import EstimatorSettings
from torchmemq.core.storage.stateful import Stateful
from torchmemq.qlearning.envs.sensing import Sensing
from torchmemq.qlearning.kernels import particles
from torchmemq.qlearning.kernels.particles import LEVELS_PER_DB, WEIGHT_STEPS

FIRST_SPREAD_DB = 3.0
"""Where a running spread starts; it counts as one residual."""
_DISTANCE_PRIOR_POINTS = 8192
_BELIEFS_AT_ONCE = 2**20


class Belief(NamedTuple):
    """A belief is ``position[run, stream, believer, other, 2]``, with the posterior variance ``doubt[run, stream, believer]``."""

    position: Tensor
    doubt: Tensor


class Measured(NamedTuple):
    step: int
    position: Tensor
    arss_mw: Tensor


def offsets_within(radius: float, width: int, height: int) -> Tensor:
    """Return the grid offsets no longer than ``radius`` steps."""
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
    """A particle filter for each TX of each stream. A filter sees its TX's position and ARSS, and its first guess."""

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
        self._noted: list[Measured] = []

    def step(self, position: Tensor, arss_mw: Tensor, step: int, *, listen: bool = True) -> Belief:
        """Take in one step's measurements. Without ``listen`` they are ignored, which leaves the prior."""
        self.note(position, arss_mw, step)
        *_, (_, belief) = self.catch_up(listen=listen)
        return belief

    def note(self, position: Tensor, arss_mw: Tensor, step: int) -> None:
        """Keep one step's measurements for ``catch_up``. A restart makes those before it needless."""
        if step % self.settings.restart_steps == 0:
            self._noted, self._centre = [], self._prior_centre(position.flatten(1, 2))
        self._noted.append(Measured(step, position, arss_mw))

    def catch_up(self, *, listen: bool = True) -> Iterator[tuple[Measured, Belief]]:
        """Go through the steps that were noted, which follow each other. Several in one call are quicker."""
        running, most = self.settings.spread_db == "running", max(1, _BELIEFS_AT_ONCE // self.particles[..., 0].numel())
        while self._noted:
            noted, self._noted = self._noted[:most], self._noted[most:]
            step, ages = noted[0].step, [measured.step % self.settings.restart_steps for measured in noted]
            if ages[0] == 0:
                self._restart(step)
            position, arss_mw = (torch.stack(field, dim=1) for field in list(zip(*noted, strict=True))[1:])
            precision = arss_mw.new_tensor([WEIGHT_STEPS / 2 * (age + 1 if running else 1) * listen for age in ages])
            law = self._squared_residuals, precision, running, self._sensing.gain_mw, self._levels, self._weights
            mean, doubt = particles.follow(self.particles, position, arss_mw, *law, ages[0] > 0, self._keys, step)
            yield from zip(noted, map(Belief, mean.unbind(1), doubt.unbind(1)), strict=True)

    def retire(self, streams: slice) -> None:
        """Stop work on these streams, whose beliefs mean nothing from then on. This saves time in scoring."""
        self._squared_residuals.view(self._shape)[:, streams] = 0

    def _prior_centre(self, position: Tensor) -> Tensor:
        agents = self._shape[2]
        if self.settings.start == "guess":
            believer = torch.arange(agents, device=position.device)[:, None]
            return self._sensing.first_guess(self._offsets)[:, :, believer, self.others].flatten(1, 2)
        return position[:, :, None].expand(-1, -1, agents - 1, -1) * (self.settings.start == "distance")

    def _restart(self, step: int) -> None:
        width, height = self._sensing.gain_mw.shape
        particles.scatter(self.particles, self._centre, self._offsets, width, height, self._start_keys, step)
        if self.settings.spread_db == "running":
            self._squared_residuals.fill_((FIRST_SPREAD_DB * LEVELS_PER_DB) ** 2)
